"""A kernel emulator for one region, with its settings chosen by leave-one-out error."""

import functools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..model.space import Space
from . import kernel
from .frame import Frame
from .inputs import Inputs
from .outputs import Compressed

NUGGETS = (1e-12, 1e-9, 1e-6, 1e-4, 1e-2, 1.0)
SHORTEST, LONGEST = 0.1, 64.0
LENIENCIES = (0, 2, 4)
# A quadratic trend needs this many runs for each term.
RUNS_PER_TERM = 1.3
# Once left-out errors are this small, in the coefficients' units, no other setting is tried.
NEGLIGIBLE_ERROR = 1e-5
# A setting must lower the error to this share to be taken.
WORTHWHILE = 0.97
# Sweeps through the settings. Beyond so many runs a fit is dear, and half a sweep must do.
MOST_SWEEPS, CHEAP_FIT = 4, 256
# Errors are averaged at this power, between their median, which ignores a bad region, and their
# mean, which one run can set.
ERROR_POWER = 0.6


class Settings(NamedTuple):
    in_values: bool = False  # the inputs are the user's values, not the prior's coordinates
    metric: str = "whitened"  # or "scaled", by each input's deviation, or "learnt"
    length: float = 4.0  # in the typical radius of the frame
    nugget: int = 0  # an index into NUGGETS
    leniency: int = 1  # an index into LENIENCIES: the power of a run's depth in its nugget
    degree: int = 2


class KernelEmulator(NamedTuple):
    frame: Frame
    inputs: Inputs
    settings: Settings
    interpolant: kernel.Interpolant
    offset: np.ndarray
    basis: np.ndarray

    def on_the_host(self) -> "KernelEmulator":
        return self._replace(interpolant=kernel.Interpolant(*map(np.asarray, self.interpolant)))

    def whitened(self, space: Space, points: np.ndarray) -> np.ndarray:
        return self.inputs.of(space, points)

    def coefficients(self, space: Space, points: np.ndarray) -> np.ndarray:
        """The outputs at points (n, d) are offset + coefficients·basis."""
        return kernel.outputs_at(self.interpolant, self.whitened(space, points))


class Fitted(NamedTuple):
    """An emulator, with what tells how unsure it is."""

    emulator: KernelEmulator
    factors: kernel.Factors
    left_out: np.ndarray  # (n, r): each run's coefficients, as predicted from the others
    deviations: np.ndarray  # (n,): how unsure those predictions were
    loss: float

    def unsureness(self, space: Space, points: np.ndarray) -> np.ndarray:
        u = self.emulator.whitened(space, points)
        found = kernel.deviations_at(self.emulator.interpolant, self.factors, u)
        return np.sqrt(found**2 + NUGGETS[self.emulator.settings.nugget])


def _learnt_metric(fitted: Fitted, weights: np.ndarray) -> np.ndarray:
    """Stretches the directions in which the emulator's slope changes most, shrinks the rest."""
    interpolant, step = fitted.emulator.interpolant, 0.05
    dim = interpolant.centres.shape[1]
    sites = np.asarray(interpolant.centres)[
        np.argsort(-weights, kind="stable")[: kernel.AT_ONCE // (2 * dim)]
    ]
    around = sites[:, None, None] + step * np.stack([np.eye(dim), -np.eye(dim)])
    values = kernel.outputs_at(interpolant, around.reshape(-1, dim)).reshape(len(sites), 2, dim, -1)
    slopes = values[:, 0] - values[:, 1]
    changes = np.concatenate(slopes - slopes.mean(0), axis=1)
    squares, axes = np.linalg.eigh(changes @ changes.T)
    stretches = (abs(squares) / max(squares[-1], np.finfo(float).tiny) + 1e-6) ** 0.25
    return axes * stretches / np.sqrt((stretches**2).mean())


def _neighbours(
    settings: Settings, space: Space, count: int, dim: int
) -> Iterator[list[dict[str, object]]]:
    """For each setting in turn, the changes worth a try."""
    if not (space.linear | space.periodic)[: space.n_forward].all():
        yield [{"in_values": not settings.in_values}]
    if count >= RUNS_PER_TERM * kernel.n_terms(dim):
        yield [{"degree": 3 - settings.degree}]
    lengths = (settings.length * 2, settings.length / 2, settings.length / 4)
    yield [{"length": length} for length in lengths if SHORTEST <= length <= LONGEST]
    if dim > 1:
        yield [{"metric": m} for m in ("learnt", "whitened", "scaled") if m != settings.metric]
    steps = (settings.nugget + 1, settings.nugget - 1, settings.nugget + 3)
    yield [{"nugget": i} for i in steps if 0 <= i < len(NUGGETS)]
    yield [{"leniency": i} for i in range(len(LENIENCIES)) if abs(i - settings.leniency) == 1]


def fit_emulator(
    space: Space,
    frame: Frame,
    points: np.ndarray,
    outputs: Compressed,
    depths: np.ndarray,
    start: Settings | None,
    turn: int = 0,
) -> Fitted:
    """The best emulator that changing one setting at a time finds, from `start`.

    `depths` (n,) say how far below the posterior's bulk each run lies, 1 being its edge. Deep runs
    need not be predicted well. Each `turn` of a dear fit tries the settings that the last did not.
    """
    count, dim = len(points), len(Inputs.around(space, frame, False).whitening.centre)
    weights = 1 / (1 + depths**2)
    learnt: dict[bool, np.ndarray] = {}

    @functools.cache
    def prepared(in_values: bool) -> tuple[Inputs, np.ndarray]:
        inputs = Inputs.around(space, frame, in_values)
        return inputs, inputs.of(space, points)

    def attempt(settings: Settings) -> Fitted:
        inputs, centres = prepared(settings.in_values)
        metric = np.eye(dim)
        if settings.metric == "scaled":
            metric = inputs.whitening.factor.T / np.linalg.norm(inputs.whitening.factor, axis=1)
        elif settings.metric == "learnt":
            if settings.in_values not in learnt:
                plain = attempt(settings._replace(metric="whitened"))
                learnt[settings.in_values] = (
                    _learnt_metric(plain, weights) if plain.loss < np.inf else metric
                )
            metric = learnt[settings.in_values]
        nuggets = (
            NUGGETS[settings.nugget] * (1 + depths ** LENIENCIES[settings.leniency])
            + outputs.is_wild
        )
        active = np.arange(kernel.n_terms(dim)) < kernel.n_terms(dim, settings.degree)
        metric = metric / (settings.length * np.sqrt(dim))
        interpolant, factors, (errors, deviations) = kernel.fit(
            centres, outputs.coefficients, metric, nuggets, active
        )
        with np.errstate(over="ignore", invalid="ignore"):
            sizes = np.linalg.norm(errors, axis=1) / (1 + depths)
            loss = (weights @ sizes**ERROR_POWER / weights.sum()) ** (1 / ERROR_POWER)
        emulator = KernelEmulator(
            frame, inputs, settings, interpolant, outputs.offset, outputs.basis
        )
        return Fitted(
            emulator,
            factors,
            outputs.coefficients - errors,
            np.asarray(deviations),
            np.nan_to_num(loss, nan=np.inf, posinf=np.inf),
        )

    first = start or Settings()
    if count < RUNS_PER_TERM * kernel.n_terms(dim):
        first = first._replace(degree=1)
    best, tried = attempt(first), {first}
    while best.loss == np.inf and best.emulator.settings.nugget + 1 < len(NUGGETS):
        best = attempt(best.emulator.settings._replace(nugget=best.emulator.settings.nugget + 1))
    is_dear = start is not None and count > CHEAP_FIT
    for _ in range(1 if is_dear else MOST_SWEEPS):
        before, options = best, list(_neighbours(best.emulator.settings, space, count, dim))
        for changes in options[turn % 2 :: 2] if is_dear else options:
            base = best.emulator.settings
            for change in changes:
                settings = base._replace(**change)  # type: ignore[arg-type]
                if settings in tried or best.loss < NEGLIGIBLE_ERROR:
                    continue
                tried.add(settings)
                if (found := attempt(settings)).loss < WORTHWHILE * best.loss:
                    best = found
                    break
        if best is before:
            break
    return best
