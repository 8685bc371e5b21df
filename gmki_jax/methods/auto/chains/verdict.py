"""A sample with every proposal held fixed: its faults, and how long it must be to mend them."""

import dataclasses
import math

import numpy as np
from scipy.special import logsumexp

from ....mixtures.dense import weighted_log_densities
from ....mixtures.modes import clusters, labels_of
from .. import limits
from ..checks import diagnostics
from ..checks.diagnostics import Assessment, Stratum
from ..checks.tail_probes import TailProbes
from ..minima import LOWEST_LOG_WEIGHT
from ..stage import Estimate, Fault, Kind, StageInputs, above
from . import learning, pooling
from .evidence import Bridge
from .hamiltonian import CHAINS
from .moves import Move
from .pooling import BURN_IN, counted
from .records import Tally
from .region import Region

# The rounds after the burn-in from which the rest is planned.
PILOT_ROUNDS = 10
# A sample grows by at most this factor before it is judged again.
LARGEST_GROWTH = 4.0
# The plan aims at this share of the limits' squares, so that noise seldom fails the sample.
AIM = 0.75
# Faults that more draws mend. How many can be told once R-hat is within twice its limit's excess.
ONLY_NOISE = {Kind.FEW_DRAWS, Kind.MOMENT_NOISE, Kind.MASS_NOISE, Kind.EVIDENCE_NOISE, Kind.R_HAT}


@dataclasses.dataclass
class SamplePlan:
    """What a region has beside its draws."""

    bridge: Bridge
    n_paths: int = CHAINS  # wanted
    probes: TailProbes | None = None

    @classmethod
    def begin(cls, inputs: StageInputs, region: Region, rng: np.random.Generator) -> "SamplePlan":
        """Train once more, and then hold the proposals fixed."""
        if region.tally.tries.any():
            region.shares = region.tally.best_shares
        if region.guide is not None:
            learning.train(inputs, region, rng)
        region.shares[Move.NETWORK] *= region.guide is not None
        # The flatter chains restart from the others' draws. Further down the network errs most,
        # and where it errs low it would hold them for the whole sample.
        draws, count = learning.recent(region).draws(inputs), len(region.chains.runs)
        region.move(region.powers < 1, draws.taken(rng.choice(len(draws.runs), count)))
        plan = cls(Bridge.over(region))
        region.flatness, region.is_learning = 1.0, False
        region.tally, region.rounds_left = Tally.empty(inputs.space.dim), BURN_IN + PILOT_ROUNDS
        region.restart(inputs)
        return plan

    def paths_left(self, region: Region) -> int:
        return max(self.n_paths - self.bridge.n_paths(region), 0)

    def probe_points(self, inputs: StageInputs, region: Region) -> np.ndarray:
        if self.probes is None:
            draws = counted(region).draws(inputs)
            self.probes = TailProbes.of(inputs, region.mixture, draws.points, draws.misfits)
        return self.probes.request(inputs)


def has_pilot(region: Region) -> bool:
    return len(region.trace.runs) > BURN_IN + PILOT_ROUNDS


def sizes(regions: list[Region], plans: list[SamplePlan]) -> np.ndarray:
    """(regions, 2): the moves after the burn-in, and the paths."""
    moves = [region.trace.runs[BURN_IN:].size for region in regions]
    paths = [plan.bridge.n_paths(region) for region, plan in zip(regions, plans)]
    return np.maximum(np.column_stack([moves, paths]), 1.0)


def lengthen(regions: list[Region], plans: list[SamplePlan], more: np.ndarray, left: int) -> None:
    """Ask for `more` runs (regions, 2), or for as many as are left."""
    more = np.minimum(more, LARGEST_GROWTH * sizes(regions, plans))
    more *= min(1, left / more.sum())
    for region, plan, (runs, paths) in zip(regions, plans, more):
        region.rounds_left = math.ceil(runs / len(region.chains.runs))
        plan.n_paths = plan.bridge.n_paths(region) + math.ceil(paths)


def judged(
    inputs: StageInputs, regions: list[Region], plans: list[SamplePlan], fewest_draws: float
) -> tuple[Estimate, np.ndarray]:
    """The answer with its faults, and the further runs (regions, 2) that its errors ask for."""
    estimate, found = _concluded(inputs, regions, plans, fewest_draws)
    estimate.faults = found.faults + _blind_spots(inputs, regions, plans, estimate)
    if found.faults and max(regions, key=lambda region: region.log_mass).is_stalled:
        estimate.faults.append(Fault(Kind.ROUGH, inputs.model_noise))
    # For each figure, runs go where they take most off its error (Neyman's allocation).
    had, errors = sizes(regions, plans), np.stack([found.by_sample, found.by_evidence], axis=1)
    worth = np.sqrt(np.minimum(errors, 1e12) * had[..., None])
    wanted = (worth * worth.sum((0, 1)) / AIM * (errors.sum((0, 1)) > AIM)).max(2)
    wanted[:, 0] = np.maximum(wanted[:, 0], had[:, 0] * np.minimum(found.alone, 1e12) / AIM)
    more, kinds = np.maximum(wanted - had, 0), {fault.kind for fault in estimate.faults}
    if kinds and kinds <= ONLY_NOISE and found.r_hat < 2 * limits.LARGEST_R_HAT - 1:
        estimate.runs_needed = int(more.sum())
    return estimate, more


def _concluded(
    inputs: StageInputs, regions: list[Region], plans: list[SamplePlan], fewest_draws: float
) -> tuple[Estimate, Assessment]:
    """The answer and its standard errors. A region that no path reached keeps its rough mass."""
    periods, traces = inputs.space.periods, [counted(region) for region in regions]
    found = [s.bridge.estimate(inputs, r, trace) for r, s, trace in zip(regions, plans, traces)]
    for region, evidence in zip(regions, found):
        region.log_mass = evidence.value if np.isfinite(evidence.value) else region.log_mass
    estimate, masses = pooling.estimate_of(inputs, regions, traces), pooling.masses(regions)
    modes, strata = labels_of(clusters(estimate.mixture, periods)), []
    for trace, mass, evidence in zip(traces, masses, found):
        points = trace.points(inputs)
        terms = weighted_log_densities(estimate.mixture, np.concatenate(points), periods)
        labels = modes[terms.argmax(0)].reshape(trace.runs.shape)
        heights = inputs.space.heights(points, trace.misfits)
        strata.append(Stratum(points, heights, labels, mass, evidence.error))
    assessment = diagnostics.assess(inputs, strata, fewest_draws)
    errors = np.minimum([evidence.error for evidence in found], -LOWEST_LOG_WEIGHT)
    estimate.log_evidence = float(logsumexp([region.log_mass for region in regions]))
    estimate.log_evidence_error = math.hypot(*masses * errors)
    estimate.pareto_k = found[masses.argmax()].pareto_k
    estimate.effective_draws, estimate.r_hat = assessment.effective_draws, assessment.r_hat
    return estimate, assessment


def _blind_spots(
    inputs: StageInputs, regions: list[Region], plans: list[SamplePlan], estimate: Estimate
) -> list[Fault]:
    """Places that the chains may have left out, which no standard error shows. One of each kind."""
    assert estimate.draws is not None and estimate.log_evidence is not None
    faults, beyond = diagnostics.stray_runs(inputs, estimate), np.zeros(inputs.space.n_forward)
    for region, plan, mass in zip(regions, plans, pooling.masses(regions)):
        tally, draws = region.tally, counted(region).draws(inputs).points
        faults += diagnostics.lost_peaks(inputs, region.peaks, draws, estimate.log_evidence)
        if mass < limits.LEAST_MASS:
            continue
        faults += diagnostics.open_edge(inputs, draws, tally.guided, tally.gaps)
        undefined = tally.n_undefined / tally.tries.sum() / limits.STRAYING
        faults += above(Kind.UNDEFINED, undefined, limits.LARGEST_UNDEFINED)
        if plan.probes is None or not plan.probes.is_done:
            faults.append(Fault(Kind.UNPROBED))
        else:
            beyond += mass * plan.probes.shares(inputs, draws, *estimate.draws)
    far = diagnostics.named(inputs, np.flatnonzero(beyond > limits.LARGEST_TAIL_SHARE))
    faults += above(Kind.FAR_TAIL, beyond.max(), limits.LARGEST_TAIL_SHARE, far)
    return list({fault.kind: fault for fault in faults}.values())
