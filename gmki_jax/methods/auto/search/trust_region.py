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
RADIUS_GROWTH, SMALLEST_RADIUS = 2.5, 1e-12
SHRINK_IF_UPDATED, SHRINK_IF_POOR, SHRINK_IF_WORSE = 0.8, 0.5, 0.3
# A step this close to the radius was held back by it.
AT_THE_RADIUS = 0.9
# Steps on one Jacobian: more would save few runs, and each is a round to wait for.
MOST_SECANT_STEPS = 8
# On an updated Jacobian, a step must take this share off the fall that is left, or it is too slow.
SLOWEST_SECANT_STEP = 0.02
# Curvature beyond Gauss-Newton's is learnt only from steps that change Φ_R by less than this,
# and kept at the end only where it narrows a width by half.
NEARBY, HALVING = 3.0, 3.0
STEP_HALVINGS = 6
# A step follows the last if the cosine between them is above this.
ALIGNED = 0.8
# With so few parameters a stencil is cheap, and in a valley it saves more rounds than it costs
# runs.
CHEAP_STENCIL = 10
# If even a step that promises so little fails, the descent is at the edge of a failing region.
AT_THE_EDGE = 0.005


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
    bends: np.ndarray  # (n, d): curvature seen beyond Gauss-Newton's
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
        bends, radius = np.empty((0, len(site.point))), 0.5 * n_forward**0.5
        return cls(start, site, radius, site.point, bends, learns_curvature=learns_curvature)

    @property
    def progress(self) -> float:
        return self.history[0] - self.history[-1] if len(self.history) > JUDGED_OVER else np.inf

    @property
    def is_measured(self) -> bool:
        """Whether its fit rests on a stencil where it stands."""
        return self.fit is not None and self.secant_steps == 0

    def as_minimum(self) -> Minimum | None:
        """Its fit is narrowed where the Gauss-Newton width is far too large, as at a fold."""
        if self.fit is None or self.jacobian is None:
            return None
        fit = self.fit.stiffened(self.bends[((self.bends @ self.fit.root) ** 2).sum(1) > HALVING])
        return Minimum(fit, self.start, self.site.row, self.jacobian)

    def points(self, model_noise: ModelNoise, count: int, central: bool) -> np.ndarray:
        """What its next move needs. The model has `count` parameters."""
        if self.move == Move.TRY:
            return self.trial[None]
        steps = model_noise.offsets(self.fit, count, self.learns_curvature).T
        steps = np.vstack([steps, -steps]) if central or self.learns_curvature else steps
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
                new, jacobian = (
                    self._measured_fit(likelihood, site, slopes, offsets),
                    slopes.jacobian,
                )
        elif site is not None and self.jacobian is not None:
            jacobian = self._broyden(likelihood, self.jacobian, site)
            new = fit_at(likelihood, site, jacobian)[0]

        if self.move == Move.MEASURE or self.fit is None:
            self.fit, self.jacobian = new or self.fit, self.jacobian if new is None else jacobian
            self.secant_steps, went_well = 0, True
        elif self._takes_detour(new, model_noise):
            return
        else:
            went_well = self._judge(likelihood, self.fit, new, site, jacobian, model_noise)
        if self.fit is not None and self.jacobian is not None:
            if measured:
                self.history = [*self.history[-JUDGED_OVER:], self.site.misfit]
            self._plan(likelihood, self.fit, self.jacobian)
            self.move = self._next_move(likelihood.space, self.fit, model_noise, went_well)
            if site is None and count > CHEAP_STENCIL and not model_noise.is_rough:
                self._beside_failures()
            # Steps of one run leave no history, and from here the same one would be tried for ever.
            if self.radius <= SMALLEST_RADIUS:
                self._stall()

    def _stall(self) -> None:
        self.history = [self.site.misfit] * (JUDGED_OVER + 1)

    def _beside_failures(self) -> None:
        """Its trial failed, and a stencil is costly. One run tells the next trial's fate."""
        if self.move == Move.STEP and not self.learns_curvature:
            self.move = Move.TRY
        if self.promised < AT_THE_EDGE:
            self._stall()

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
        old: Fit,
        new: Fit | None,
        site: Site | None,
        jacobian: np.ndarray | None,
        model_noise: ModelNoise,
    ) -> bool:
        """Accept or reject the trial, resize the trust region, and say if the step was good."""
        noise, length = (
            model_noise.misfit_noise,
            float(np.linalg.norm(self.trial - self.site.point)),
        )
        fall = -np.inf if new is None else self.site.misfit - new.misfit
        was_measured, left = self.is_measured, old.gain
        self.bends, self.on_detour = self.bends[:0], False
        both_measured = was_measured and self.move == Move.STEP and not self.learns_curvature
        if new is not None and both_measured and not model_noise.is_rough and abs(fall) < NEARBY:
            self.bends = quasi_newton.beyond_gauss_newton(old, new)
        if new is not None and site is not None and fall > -noise:
            self.last_step = None
            if (
                self.move == Move.STEP
                and jacobian is not None
                and not (model_noise.is_rough or self.learns_curvature)
            ):
                step = (site.point - self.site.point)[: jacobian.shape[1]]
                bend = np.where(likelihood.used, self.site.row - site.row, 0) + jacobian @ step
                self.last_step = LastStep(
                    step, bend, jacobian - self.jacobian if was_measured else None
                )
            self.site, self.fit, self.jacobian = site, new, jacobian
            self.secant_steps = self.secant_steps + 1 if self.move == Move.TRY else 0
        if fall > GOOD * self.promised:
            if length > AT_THE_RADIUS * self.radius:
                # A good step that only the radius held back is no sign of a stall.
                self.history = self.history[-JUDGED_OVER:-1]
            self.radius = max(self.radius, RADIUS_GROWTH * length)
        elif fall < POOR * self.promised:
            reached = min(self.radius, length)
            if was_measured:
                self.radius = reached * (SHRINK_IF_POOR if fall > -noise else SHRINK_IF_WORSE)
            else:
                # An updated Jacobian takes most of the blame for its own poor step.
                self.radius = max(reached * SHRINK_IF_UPDATED, self.radius * SHRINK_IF_POOR)
            self.radius = max(self.radius, SMALLEST_RADIUS)
        return fall > POOR * self.promised and (was_measured or fall > SLOWEST_SECANT_STEP * left)

    def _plan(self, likelihood: Likelihood, fit: Fit, jacobian: np.ndarray) -> None:
        model, radius = fit.stiffened(self.bends), self.radius
        for _ in range(STEP_HALVINGS):
            step, self.promised = model.step(radius)
            if (
                likelihood.is_least_squares
                or self.learns_curvature
                or self._holds(likelihood, jacobian, step)
            ):
                break
            radius = float(np.linalg.norm(step)) / 2
        self.trial = self._bent(likelihood, jacobian, step)

    def _next_move(self, space: Space, fit: Fit, model_noise: ModelNoise, went_well: bool) -> Move:
        if not (self.is_measured or went_well):
            # An updated Jacobian can promise nothing where the true one would go on.
            return Move.MEASURE
        secant = not (self.learns_curvature or model_noise.is_rough) and fit.gain > NEARBY / 10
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

    def _holds(self, likelihood: Likelihood, jacobian: np.ndarray, step: np.ndarray) -> bool:
        """Whether the step would be good if the model were linear. That costs no run."""
        row = self.site.row + jacobian @ step[: likelihood.space.n_forward]
        misfit = site_at(likelihood, self.site.point + step, row).misfit
        return bool(self.site.misfit - misfit > POOR * self.promised)
