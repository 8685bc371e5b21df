"""What Auto's faults mean, and what to do about them."""

from collections.abc import Sequence

import numpy as np

from ..._arguments import counted
from ...model.archive import Archive
from ...model.space import Space
from .checks.failures import failures_are_a_region
from .limits import HITS_TOTAL
from .stage import Estimate, Fault, Kind, StageInputs

SENTENCES = {
    Kind.FEW_DRAWS: "the effective sample size is {value:.0f}, and at least {limit:.0f} is needed",
    Kind.DISTANCE: "the L1 distance from the posterior is about {value:.2f}",
    Kind.MOMENT: "a mean or width is off by {value:.2f} standard deviations",
    Kind.SHIFT: "a sum of parameters is off by {value:.2f} standard deviations",
    Kind.MASS: "a mode's mass is off by {value:.2f}",
    Kind.PARETO_K: "Pareto k is {value:.2f}, so the posterior has tails that the answer lacks",
    Kind.UNSETTLED: "the sampling of the surrogate did not converge",
    Kind.UNSEEN_MASS: "the surrogate cannot rule out mass beyond its draws",
    Kind.UNDEFINED: "log_likelihood is NaN where the posterior may have mass",
    Kind.MOMENT_NOISE: "a mean or width{of} is known only to {value:.3f} standard deviations",
    Kind.HEAVY_TAIL: "the long tail{of} makes its moments uncertain by {value:.2f} of its width",
    Kind.MASS_NOISE: "a mode's mass is known only to {value:.3f}",
    Kind.EVIDENCE_NOISE: "the log evidence is known only to {value:.2f}",
    Kind.R_HAT: "the chains disagree, with R-hat {value:.2f}",
    Kind.DRIFT: "the chains are still drifting",
    Kind.LOST_PEAK: "no draw came near a peak that the search found",
    Kind.OPEN_EDGE: "the surrogate is inaccurate in the tails{of}, so they may be cut off",
    Kind.FAR_TAIL: "the posterior{of} has a far tail that the answer lacks",
    Kind.UNPROBED: "no runs were left to look for far tails",
    Kind.ROUGH: "even the chains' shortest steps are rejected",
    Kind.ACCIDENTS: "{value:.0%} of the latest runs failed by accident, and were cut out",
    Kind.UNREPEATABLE: "a repeated run's outputs changed by {value:.2g} times the noise",
    Kind.EARLIER: "{subject}",
}
KEEP_RUNS = "If you resume from a checkpoint, the runs so far are kept."


def sentence(fault: Fault) -> str:
    of = f" of {fault.subject}" * bool(fault.subject)
    return SENTENCES[fault.kind].format(of=of, **fault._asdict())


def on_nothing_found(archive: Archive) -> str:
    ran = ~archive.failed
    if ran.any() and not np.isfinite(archive.misfits[ran]).any():
        return (
            f"The likelihood was zero at all {ran.sum():,} runs that succeeded, so this is only "
            "the prior. Start from a guess that fits (init in Python), or give the noise tails "
            "that reach the data."
        )
    return (
        "The search got no usable runs, so this is only the prior. Check the model, or raise "
        "max_evaluations."
    )


def _remedy(estimate: Estimate, faults: list[Fault], space: Space, spent: int) -> str:
    found = {fault.kind: fault for fault in faults}
    if Kind.UNDEFINED in found:
        return "Make log_likelihood return −inf where it is zero, and a number everywhere else."
    if Kind.ROUGH in found:
        return (
            "Tighten the model's tolerances, or add its error to the noise. The model is rough: "
            f"its outputs jitter by {found[Kind.ROUGH].value:.2g} noise deviations in all."
        )
    if Kind.UNREPEATABLE in found:
        return (
            "Make the model give the same outputs for the same parameters: fix its random seed, "
            "and give each run files of its own. Its runs do not repeat."
        )
    if Kind.ACCIDENTS in found:
        return (
            "Retry a failed run inside the model, or mend its cause. Failures cluster as in a "
            "region where the model cannot run, but some of them succeed when they are repeated."
        )
    if estimate.runs_needed is not None:
        thousands = -(-(spent + 2 * estimate.runs_needed) // 1000)
        return f"Raise max_evaluations to about {1000 * thousands:,}. {KEEP_RUNS}"
    if not (space.prior.proper + space.periodic).all():
        return (
            "Replace Flat with a proper prior, as the data may not bound it, or raise "
            "max_evaluations."
        )
    tail = found.get(Kind.FAR_TAIL) or found.get(Kind.HEAVY_TAIL)
    if tail is not None and not found.keys() & {Kind.R_HAT, Kind.DRIFT}:
        return f"Use quantiles or logarithms for {tail.subject}, or narrow the prior there."
    return f"Raise max_evaluations. {KEEP_RUNS}"


def on_the_check(
    estimate: Estimate, space: Space, spent: int, more: Sequence[Fault] = ()
) -> list[str]:
    """From the estimate's own faults, and `more` that were found in the model."""
    faults = [*more, *(estimate.faults or [])]
    if estimate.faults is None and not more:
        return [
            "Raise max_evaluations: the result is unchecked, as too few forward runs were left "
            "or succeeded. A checked answer usually takes 500 runs in all, or more."
        ]
    if not faults:
        return []
    return [
        f"{_remedy(estimate, faults, space, spent)} Until then take the masses, widths "
        f"and evidence as rough. The check failed: {'; '.join(map(sentence, faults))}."
    ]


def on_constant_outputs(inputs: StageInputs) -> list[str]:
    """A model that is constant but for where it fails, or has zero likelihood, cuts the prior."""
    archive, used = inputs.archive, inputs.likelihood.used
    runs = archive.first_kept + np.flatnonzero(~archive.failed[archive.kept])
    for some in (runs[[0, -1]] if len(runs) > 1 else runs[:0], runs):
        outputs = archive.outputs(some)[:, used]
        if not len(outputs) or (outputs != outputs[0]).any():
            return []
    if failures_are_a_region(inputs):
        return []
    return [
        "Check that the model reads its parameters, and that its outputs are not those of an "
        f"earlier run. It gave the same outputs in all {len(runs):,} runs, so the data say "
        "nothing of its parameters."
    ]


def on_too_many_peaks(count: int, most: int) -> str:
    return (
        f"Narrow the prior, or use a nested sampler: the search found {count:,} peaks, and at most "
        f"{most:,} can be checked. The result is a Gaussian at each."
    )


def on_the_search(hits: list[int], n_starts: int, spent: int, left: int) -> str:
    found = f"{sum(hits)} reached the {counted(len(hits), 'mode')} found"
    if len(hits) > 1:
        found += f", the rarest {counted(min(hits), 'time')}"
    if hits and not any(hits) and n_starts >= HITS_TOTAL:
        return (
            "Check the prior against the data, and widen it if the result lies far out in it: "
            f"modes may be missing. Of {n_starts:,} starts from the prior, {found}."
        )
    rest = f", and the other {left:,} pay for no further start" if left > 0 else ""
    return (
        "Raise max_evaluations: modes may be missing. The budget ended at "
        f"{counted(spent, 'forward run')}{rest}. Of {counted(n_starts, 'start')}, {found}."
    )


def on_parted_funnels() -> str:
    return (
        "Solve with a prior narrowed to each mode in turn, or write the hierarchy with conditional "
        "priors: modes may be missing. The search's starts went down a funnel, and a barrier parts "
        "some of them from every mode that was sampled."
    )


def on_moments(space: Space, finite_moments: np.ndarray) -> list[str]:
    return [
        f"Use quantile or sample for {label}, or give it a prior with lighter tails: its "
        f"{'standard deviation does' if count else 'mean and standard deviation do'} not exist, "
        "as the data do not cut off its prior's heavy tail."
        for label, count in zip(space.labels, finite_moments)
        if count < 2
    ]
