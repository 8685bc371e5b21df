"""What standard errors cannot show of a sample, and whether more draws would mend its faults."""

from collections.abc import Iterator

import numpy as np

from ....mixtures.dense import Draws
from .. import limits
from ..checks import diagnostics
from ..checks.tail_probes import TailProbes
from ..stage import Estimate, Fault, Kind, StageInputs, above
from .moves import Move
from .planning import SamplePlan, counted
from .population import Population
from .region import AIMED_ACCEPTANCE, STEP_RANGE, Region

# Faults that more draws mend. How many can be told once R-hat is below this.
ONLY_NOISE = {
    Kind.FEW_DRAWS,
    Kind.MOMENT_NOISE,
    Kind.MASS_NOISE,
    Kind.EVIDENCE_NOISE,
    Kind.R_HAT,
    Kind.UNPROBED,
}
PREDICTABLE = 1.2
DRAWS_FOR_QUANTILES = 1000
# Steps this short are rejected by no smooth model.
SHORT_STEP = 10 * STEP_RANGE[0]


def _probed(
    inputs: StageInputs, population: Population, plans: list[SamplePlan]
) -> Iterator[tuple[TailProbes, np.ndarray, float]]:
    """For each region that has probes: those, its own draws and its mass."""
    for region, plan, mass in zip(population.regions, plans, population.masses):
        if plan.probes is not None:
            yield plan.probes, counted(region).draws(inputs).points, mass


def far_tails(
    inputs: StageInputs, population: Population, plans: list[SamplePlan], draws: Draws
) -> list[Fault]:
    """What the probes have found beyond the `draws` of all regions."""
    shares = np.zeros(inputs.space.n_forward)
    for probes, own, mass in _probed(inputs, population, plans):
        shares += mass * probes.shares(inputs, own, *draws)
    far = diagnostics.named(inputs, np.flatnonzero(shares > limits.LARGEST_TAIL_SHARE))
    return above(Kind.FAR_TAIL, shares.max(), limits.LARGEST_TAIL_SHARE, far)


def with_far_tails(
    inputs: StageInputs, population: Population, plans: list[SamplePlan], draws: Draws
) -> Draws:
    """The `draws`, and the probes beyond them. A boost from the draws alone would be too weak to
    hold any chain out there."""
    parts = [draws]
    for probes, own, mass in _probed(inputs, population, plans):
        far = probes.beyond(inputs, own)
        parts.append(Draws(far.points, mass * far.weights))
    points, weights = map(np.concatenate, zip(*parts))
    return Draws(points, weights / weights.sum())


def blind_spots(
    inputs: StageInputs, population: Population, plans: list[SamplePlan], log_evidence: float
) -> list[Fault]:
    """Places that the chains may have left out, one fault of each kind."""
    faults = []
    for region, plan, mass in zip(population.regions, plans, population.masses):
        tally, draws = region.tally, counted(region).draws(inputs)
        faults += diagnostics.lost_peaks(inputs, region.peaks, draws.points, log_evidence)
        if mass < limits.LEAST_MASS:
            continue
        typical = region.typical(draws).points
        faults += diagnostics.open_edge(inputs, typical, tally.guided, tally.gaps)
        undefined = tally.n_undefined / tally.tries.sum() / limits.STRAYING
        faults += above(Kind.UNDEFINED, undefined, limits.LARGEST_UNDEFINED)
        if plan.probes is None or not plan.probes.is_done:
            faults.append(Fault(Kind.UNPROBED))
    return list({fault.kind: fault for fault in faults}.values())


def is_only_noise(faults: list[Fault], estimate: Estimate) -> bool:
    """Whether it can be told how many more runs would mend them."""
    kinds = {fault.kind for fault in faults}
    return bool(kinds) and kinds <= ONLY_NOISE and (estimate.r_hat or np.inf) < PREDICTABLE


def is_in_vain(faults: list[Fault], estimate: Estimate, fewest_draws: float) -> bool:
    """Whether the quantiles are well known, and no more draws would settle the deviations."""
    kinds, enough = {fault.kind for fault in faults}, max(fewest_draws, DRAWS_FOR_QUANTILES)
    return (
        kinds - {Kind.HEAVY_TAIL, Kind.FAR_TAIL} == {Kind.ENDLESS_TAIL}
        and (estimate.effective_draws or 0) > enough
    )


def is_stalled_by_roughness(region: Region) -> bool:
    return region.step_size < SHORT_STEP and region.tally.acceptance[Move.STEP] < AIMED_ACCEPTANCE
