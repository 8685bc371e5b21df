"""One start of the search on its way downhill, by trust-region Gauss-Newton steps.

A step costs one run while Broyden's update keeps the Jacobian good enough, and a stencil when not.
"""

import dataclasses
import enum
from typing import NamedTuple

import numpy as np

from ....model.likelihoods.likelihood import Likelihood
from ....model.space import Space
from ..gauss_newton import Fit, Site, Slopes, fit_at, site_at, slopes_of
from ..minima import Minimum
from . import quasi_newton, starts
from .model_noise import ModelNoise

# A descent is judged by its progress over this many Jacobians.
JUDGED_OVER = 5
# A step that brings this share of the fall that it promised is good; one below that share is poor.
GOOD, POOR = 0.5, 0.15
# The trust region grows or shrinks by this factor, down to a limit.
RESIZING, SMALLEST_RADIUS = 2.5, 1e-12
# A step this close to the radius was held back by it.
AT_THE_RADIUS = 0.9
# Steps on one Jacobian: more would save few runs, and each is a round to wait for.
MOST_SECANT_STEPS = 8
# Where a step promises less than this, the Jacobian is measured and not updated.
NEARLY_THERE = 0.3
# A step follows the last if the cosine between them is above this.
ALIGNED = 0.8
# With so few parameters a stencil is cheap, and in a valley it saves more rounds than it costs
# runs.
CHEAP_STENCIL = 10


class Move(enum.StrEnum):
    MEASURE = "measure"  # a stencil where it stands
    STEP = "step"  # a run at the trial point, with a stencil around it
    TRY = "try"  # a run at the trial point alone


class LastStep(NamedTuple):
    """The last accepted step, and how the model bent along it."""

    step: np.ndarray  # (n_forward,)
    bend: np.ndarray  # (size,): the outputs' second-order term over one such step
    turn: np.ndarray | None  # the Jacobian's change, if it was measured at both ends


@dataclasses.dataclass
class Descent:
    start: int  # which start it is
    site: Site
    radius: float
    trial: np.ndarray
    move: Move = Move.MEASURE
    jacobian: np.ndarray | None = None
    fit: Fit | None = None
    secant_steps: int = 0  # since the Jacobian was measured
    learns_curvature: bool = False  # as it must where the likelihood gives none
    promised: float = 0.0
    last_step: LastStep | None = None
    in_valley: bool = False  # it has needed a detour
    on_detour: bool = False
    history: list[float] = dataclasses.field(default_factory=list)

    @classmethod
    def at(cls, start: int, site: Site, n_forward: int, learns_curvature: bool) -> "Descent":
        return cls(start, site, 0.5 * n_forward**0.5, site.point, learns_curvature=learns_curvature)

    @property
    def progress(self) -> float:
        return self.history[0] - self.history[-1] if len(self.history) > JUDGED_OVER else np.inf

    @property
    def is_measured(self) -> bool:
        """Whether its fit rests on a stencil where it stands."""
        return self.fit is not None and self.secant_steps == 0

    def as_minimum(self) -> Minimum | None:
        if self.fit is None or self.jacobian is None:
            return None
        return Minimum(self.fit, self.start, self.site.row, self.jacobian)

    def points(self, model_noise: ModelNoise, count: int) -> np.ndarray:
        """What its next move needs. The model has `count` parameters."""
        if self.move == Move.TRY:
            return self.trial[None]
        steps = model_noise.offsets(self.fit, count, self.learns_curvature).T
        steps = (
            np.vstack([steps, -steps]) if model_noise.is_rough or self.learns_curvature else steps
        )
        steps = np.pad(steps, ((self.move == Move.STEP, 0), (0, len(self.trial) - count)))
        return (self.trial if self.move == Move.STEP else self.site.point) + steps

    def advance(
        self,
        likelihood: Likelihood,
        model_noise: ModelNoise,
        reached: Site | None,
        rows: np.ndarray,
    ) -> None:
        """Take the runs of `points`, `reached` being the trial's, and choose the next move."""
        count, measured = likelihood.space.n_forward, self.move != Move.TRY
        site = self.site if self.move == Move.MEASURE else reached
        new, jacobian = None, None
        if site is not None and measured:
            offsets = model_noise.offsets(self.fit, count, self.learns_curvature)
            stencil = rows[1:] if self.move == Move.STEP else rows
            if (slopes := slopes_of(likelihood, site, offsets, stencil)) is not None:
                new = self._measured_fit(likelihood, site, slopes, offsets)
                jacobian = slopes.jacobian
        elif site is not None and self.jacobian is not None:
            jacobian = self._broyden(likelihood, self.jacobian, site)
            new = fit_at(likelihood, site, jacobian)[0]

        if self.move == Move.MEASURE or self.fit is None:
            self.fit, self.jacobian = new or self.fit, self.jacobian if new is None else jacobian
            self.secant_steps, went_well = 0, True
        elif self._takes_detour(new, model_noise):
            return
        else:
            went_well = self._judge(likelihood, new, site, jacobian, model_noise)
        if self.fit is not None and self.jacobian is not None:
            if measured:
                self.history = [*self.history[-JUDGED_OVER:], self.site.misfit]
            step, self.promised = self.fit.step(self.radius)
            self.trial = self._bent(likelihood, self.jacobian, step)
            self.move = self._next_move(likelihood.space, self.fit, model_noise, went_well)
            # Steps of one run leave no history, and from here the same one would be tried for ever.
            if self.radius <= SMALLEST_RADIUS:
                self.history = [self.site.misfit] * (JUDGED_OVER + 1)

    def _broyden(self, likelihood: Likelihood, jacobian: np.ndarray, site: Site) -> np.ndarray:
        step = (site.point - self.site.point)[: jacobian.shape[1]]
        surprise = np.where(likelihood.used, site.row - self.site.row, 0) - jacobian @ step
        return jacobian + np.outer(surprise, step / max(step @ step, SMALLEST_RADIUS**2))

    def _measured_fit(
        self, likelihood: Likelihood, site: Site, slopes: Slopes, offsets: np.ndarray
    ) -> Fit | None:
        fit, is_curved = fit_at(likelihood, site, slopes.jacobian)
        if fit is None:
            return None
        spare = len(site.point) - len(offsets)
        if self.learns_curvature:
            return quasi_newton.learnt(likelihood, site, fit, self.fit, slopes, offsets)
        self.learns_curvature = not is_curved
        # A direction whose runs failed keeps its last stiffness. It has no slope, so it stays put.
        blind = np.pad(slopes.blind, ((0, 0), (0, spare)))
        if self.fit is not None:
            blind = blind * np.linalg.norm(blind @ self.fit.rows.T, axis=1)[:, None]
        return fit.stiffened(blind)

    def _takes_detour(self, new: Fit | None, model_noise: ModelNoise) -> bool:
        """In a curved valley a good step climbs the wall. One more comes down further on."""
        if new is None or self.on_detour or self.learns_curvature:
            return False
        rise = new.misfit - self.site.misfit
        if rise + GOOD * self.promised < max(1, model_noise.misfit_noise):
            return False
        step, promised = new.step(float(np.linalg.norm(self.trial - self.site.point)) / 2)
        if promised < rise + GOOD * self.promised:
            return False
        self.trial, self.on_detour, self.in_valley = new.point + step, True, True
        if len(self.trial) <= CHEAP_STENCIL:
            self.move = Move.STEP
        return True

    def _judge(
        self,
        likelihood: Likelihood,
        new: Fit | None,
        site: Site | None,
        jacobian: np.ndarray | None,
        model_noise: ModelNoise,
    ) -> bool:
        """Accept or reject the trial, resize the trust region, and say if the step was good."""
        length = float(np.linalg.norm(self.trial - self.site.point))
        fall = -np.inf if new is None else self.site.misfit - new.misfit
        was_measured, self.on_detour = self.is_measured, False
        if new is not None and site is not None and fall > -model_noise.misfit_noise:
            self.last_step = None
            is_smooth = not (model_noise.is_rough or self.learns_curvature)
            if self.move == Move.STEP and jacobian is not None and is_smooth:
                step = (site.point - self.site.point)[: jacobian.shape[1]]
                bend = np.where(likelihood.used, self.site.row - site.row, 0) + jacobian @ step
                turn = jacobian - self.jacobian if was_measured else None
                self.last_step = LastStep(step, bend, turn)
            self.site, self.fit, self.jacobian = site, new, jacobian
            self.secant_steps = self.secant_steps + 1 if self.move == Move.TRY else 0
        if fall > GOOD * self.promised:
            if length > AT_THE_RADIUS * self.radius:
                # A good step that only the radius held back is no sign of a stall.
                self.history = self.history[-JUDGED_OVER:-1]
            self.radius = max(self.radius, RESIZING * length)
        elif fall < POOR * self.promised:
            # An updated Jacobian takes half of the blame for its own poor step.
            shrunk = min(self.radius, length) / RESIZING ** (1 if was_measured else 0.5)
            self.radius = max(shrunk, SMALLEST_RADIUS)
        return fall > POOR * self.promised

    def _next_move(self, space: Space, fit: Fit, model_noise: ModelNoise, went_well: bool) -> Move:
        if not (self.is_measured or went_well):
            # An updated Jacobian can promise nothing where the true one would go on.
            return Move.MEASURE
        secant = not (self.learns_curvature or model_noise.is_rough) and fit.gain > NEARLY_THERE
        stencil_pays = self.in_valley and space.dim <= CHEAP_STENCIL
        has_steps_left = self.secant_steps < min(space.n_forward - 1, MOST_SECANT_STEPS)
        if secant and has_steps_left and not stencil_pays:
            return Move.TRY
        # An updated Jacobian's step often fails, and would take a whole stencil with it.
        return Move.MEASURE if starts.are_costly(space) and not self.is_measured else Move.STEP

    def _bent(self, likelihood: Likelihood, jacobian: np.ndarray, step: np.ndarray) -> np.ndarray:
        """The step's end, moved back into a valley that bends on as over the last step."""
        point, last_step, count = self.site.point + step, self.last_step, likelihood.space.n_forward
        if last_step is None or not last_step.step.any():
            return point
        along = step[:count] @ last_step.step / (last_step.step @ last_step.step)
        if abs(along) * np.linalg.norm(last_step.step) < ALIGNED * np.linalg.norm(step[:count]):
            return point
        row = self.site.row + jacobian @ step[:count] + along**2 * last_step.bend
        site = site_at(likelihood, point, row)
        if not self.site.misfit - AT_THE_RADIUS * self.promised < site.misfit < np.inf:
            return point
        jacobian = jacobian if last_step.turn is None else jacobian + along * last_step.turn
        fit = fit_at(likelihood, site, jacobian)[0]
        return point + (0 if fit is None else fit.across(step, float(np.linalg.norm(step)) / 2)[0])
