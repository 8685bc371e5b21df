"""Judging Auto's answer beside its search, and saying what to do about it."""

import numpy as np

from ...mixture import GaussianMixture, log_density
from ...model.space import Space
from . import check
from .linearisation import Fit
from .minima import laplace_mixture
from .stage import Answer, Ground
from .tails import leverage_of

NOTHING_FOUND = (
    "The search got no usable runs, so this is only the prior. Check the model, or raise "
    "max_evaluations."
)
# A minimum matters to a finished answer if it holds this share of the mass or of a variance, and is
# lacking if its peak stands this many nats above the answer.
NOTABLE_SHARE, LACKING = 1e-3, 3.0


def lacks_a_peak(
    mixture: GaussianMixture, fits: list[Fit], space: Space, unbounded: np.ndarray
) -> bool:
    laplace = laplace_mixture(fits)
    covered = log_density(mixture, laplace.means, space.periods)
    excess = -np.array([fit.misfit for fit in fits]) - covered
    centre, spread = mixture.means[mixture.log_weights.argmax()], np.sqrt(np.diag(mixture.cov))
    shares = laplace.weights * leverage_of(space, laplace.means, centre, spread, unbounded)
    return bool(((excess > excess[covered.argmax()] + LACKING) & (shares > NOTABLE_SHARE)).any())


def is_too_rough(answer: Answer, ground: Ground) -> bool:
    """Whether the model's noise explains a failed check, so that true runs would not help."""
    return 1.5 * check.LARGEST_DISTANCE < answer.distance < 1.5 * ground.roughness


def on_the_check(answer: Answer, space: Space, roughness: float, left: int) -> list[str]:
    if answer.faults is None:
        return [
            "Raise max_evaluations: the result is unchecked, as too few forward runs were left "
            "or succeeded."
        ]
    if not answer.faults:
        return []
    if roughness > check.LARGEST_DISTANCE:
        remedy = (
            "Tighten the model's tolerances, or add its error to the noise. The model is rough: "
            f"its outputs jitter by {roughness:.2g} noise deviations in all."
        )
    elif not (space.prior.proper + space.periodic).all():
        remedy = (
            "Replace Flat with a proper prior, as the data may not bound it, or raise "
            "max_evaluations."
        )
    elif answer.advice:
        remedy = answer.advice
    elif left < check.FEWEST_EFFECTIVE_DRAWS:
        remedy = "Raise max_evaluations, and pass reuse=result to keep the runs so far."
    else:
        remedy = (
            "Narrow the prior, or choose parameters in which the posterior is closer to Gaussian."
        )
    return [
        f"{remedy} Until then take the masses, widths and evidence as rough. The check failed: "
        f"{'; '.join(answer.faults)}."
    ]


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


def on_the_search(hits: list[int], n_starts: int, spent: int, left: int) -> str:
    found = f"{sum(hits)} reached the {counted(len(hits), 'mode')} found"
    if len(hits) > 1:
        found += f", the rarest {counted(min(hits), 'time')}"
    rest = f", and the other {left:,} pay for no further start" if left > 0 else ""
    return (
        "Raise max_evaluations: modes may be missing. The budget ended at "
        f"{counted(spent, 'forward run')}{rest}. Of {counted(n_starts, 'start')}, {found}."
    )


def on_moments(space: Space, finite_moments: np.ndarray) -> list[str]:
    return [
        f"Use quantile or sample for {label}, or give it a prior with lighter tails: its "
        f"{'deviation does' if count else 'mean and deviation do'} not exist, as the data do not "
        "cut off its prior's heavy tail."
        for label, count in zip(space.labels, finite_moments)
        if count < 2
    ]
