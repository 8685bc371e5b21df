"""Driving `EnsembleGMKI` from the host, by the same functions as its `step`."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from ..._compiling import compiled
from ...mixtures.dense import Mixture
from ...mixtures.low_rank import LowRankMixture
from ...model.likelihoods.noise import Noise
from ...model.parameters import GUESS_WIDTH
from ...model.priors.gaussian import GaussianPrior
from ...model.statement import Statement
from ...storage import Record
from ..interface import Approximation, Batch, Context, Landmarks, Progress, Verdict, WarmStart
from . import iteration, realisations, verdict
from .component import refit
from .realisations import Realising
from .sizes import REALISING_ROUNDS, WINDOW, Sizes, realising_rounds
from .state import NOBODY, SMOOTH, Component, Ensemble, Runs
from .subspace import MOST_AXES, Subspace, subspace_of

# It has converged once no mode's mean has moved by so many deviations, in two iterations running.
CONVERGED = 0.03
# Where a linear model is exact to this many noise deviations, and the mean has come to rest as
# closely, the draws need no steps.
EXACT = 0.05
# Regressions are compiled for windows that are multiples of this, where the cost is cubic.
WINDOW_STEP = 384
# The masses' errors come from leaving out each of so many groups of runs, and from so many of the
# latest iterations.
JACKKNIFE = 5


@functools.cache
def _compiled(function: Callable[..., Any], **fixed: Any) -> Callable[..., Any]:
    on_device = compiled(functools.partial(function, **fixed))
    return lambda *arguments: jax.device_get(on_device(*arguments))


def guesses_of(mixture: Mixture | None, prior: GaussianPrior) -> tuple[Any, np.ndarray]:
    """Its means where the prior is standard normal, and the width of the first draws there."""
    means = np.empty((0, len(prior.mean))) if mixture is None else prior.to_standard(mixture.means)
    return means, np.full(len(means), GUESS_WIDTH)


@dataclasses.dataclass
class EnsembleProgress:
    ensemble: Ensemble
    runs: Runs
    evidences: list[np.ndarray]  # (K,) for each of the latest few iterations
    chi_squared: float = np.nan  # the last round's, for each datum
    horizon: int = 0  # the iterations that there will be, unless it converges first
    n_calm: int = 0  # the latest iterations in which nothing moved
    realising: Realising | None = None
    mass_errors: np.ndarray | None = None


class EnsembleStrategy:
    searches_the_prior = False
    state_version = 1
    records: tuple[type, ...] = (EnsembleProgress, Ensemble, Component, Subspace, Runs, Realising)

    def __init__(self, statement: Statement, sizes: Sizes, stops_early: bool) -> None:
        self.statement, self.sizes, self.stops_early = statement, sizes, stops_early
        self.space, self.prior = statement.space, statement.space.prior
        self.schedule = iteration.Schedule(sizes.n_members, sizes.window, self.space.dim)
        self.smallest_budget = self.smallest_round = sizes.n_members
        self.round_size: int | None = sizes.n_members
        self.planned_runs: int | None = sizes.n_members * sizes.n_rounds

    def memory(self, n_outputs: int) -> int:
        sizes, dim = self.sizes, self.space.dim
        width, rank = min(dim, MOST_AXES) + n_outputs, min(dim, n_outputs, WINDOW)
        # Copies of the runs and of a regression's matrices. The directions have four.
        rows = 3 * sizes.capacity + 8 * sizes.window
        history = 2 * sizes.n_rounds * sizes.n_components * dim
        return 8 * (rows * width + 4 * sizes.n_components * rank * min(dim, MOST_AXES) + history)

    def start(
        self,
        key: jax.Array,
        init: Mixture | None,
        known: Landmarks | None,
        warm: WarmStart | None = None,
    ) -> EnsembleProgress:
        """Guesses come first, then the modes of earlier results, then random starts."""
        assert isinstance(self.statement.noise, Noise)
        subspace, sizes = subspace_of(self.space, self.statement.noise), self.sizes
        places = [guesses_of(init, self.prior)[0], *([known.points] if known else [])]
        guesses = np.vstack(places + ([warm.peaks] if warm else []))[: sizes.most_guesses]
        count = max(sizes.n_components, len(guesses))
        start = _compiled(iteration.start, count=count)
        ensemble = start(key, subspace, guesses, np.full(len(guesses), GUESS_WIDTH))
        tables = (np.empty((0, len(x))) for x in (subspace.proper, subspace.level_of))
        return EnsembleProgress(ensemble, Runs(*tables, *np.empty((3, 0), np.int32)), [])

    def upgraded(self, version: int, state: Record) -> None:
        """There is no earlier version."""

    def _rounds_left(self, context: Context) -> int:
        runs = None if context.budget is None else context.budget - context.spent
        by_runs = runs and runs // self.sizes.n_members
        limits = (by_runs, context.rounds_left, self.sizes.full_course + REALISING_ROUNDS)
        return max(min(limit for limit in limits if limit is not None), 0)

    def request(self, state: EnsembleProgress, context: Context) -> np.ndarray | None:
        if not self._rounds_left(context):
            return None
        done, has_converged = int(state.ensemble.iteration), self.stops_early and state.n_calm >= 2
        rounds, realising = done + self._rounds_left(context), state.realising
        horizon = min(self.sizes.full_course, rounds - realising_rounds(rounds))
        if not done:
            # With the seed of the reused runs, the draws would repeat their directions.
            key = state.ensemble.key + np.uint32(context.archive.n_reused)
            state.ensemble = state.ensemble._replace(key=key)
        # Larger caps take a run back to its iterations. A small change in the pace does not.
        if done + (realising is not None) < horizon and not has_converged:
            state.realising, state.mass_errors, state.horizon = None, None, horizon
            points = _compiled(iteration.propose, schedule=self.schedule)(state.ensemble)
            return self.prior.from_standard(points)
        if realising is None:
            realising = state.realising = self._begin_realising(state)
        c = state.ensemble.components
        is_exact = np.maximum(c.curvature, c.move)[realising.owners].max() < EXACT
        if realising.n_rounds >= (1 if is_exact and realising.has_run.all() else REALISING_ROUNDS):
            return None
        place = _compiled(realisations.placed, dim=self.space.dim)
        return self.prior.from_standard(place(state.ensemble, realising.owners, realising.trials))

    def absorb(self, state: EnsembleProgress, context: Context, batch: Batch) -> Progress | None:
        assert batch.outputs is not None
        residuals = self.statement.gaussian_noise.residuals(batch.outputs)
        if (realising := state.realising) is not None:
            realising.absorb(residuals, batch.outputs, batch.runs)
            state.chi_squared = _chi_squared(realising.residuals[realising.has_run])
            return None
        if not state.ensemble.iteration:
            state.runs = self._reused(state.ensemble, context)
        before = state.ensemble.components
        new, fits = self._step(state, batch.points, residuals)
        (mixture, kept), after = self._mixture(state.ensemble), state.ensemble.components
        is_settled = (before.starts == after.starts) & ((before.width == 1) | (before.starts == 0))
        is_calm = is_settled.all() and after.move[kept].max() < CONVERGED
        state.n_calm = state.n_calm + 1 if is_calm else 0
        earlier = state.evidences[1 - JACKKNIFE :] if is_settled.all() else []
        state.evidences = [*earlier, np.asarray(after.log_evidence)]
        likeliest = new.residuals[new.owners == kept[0]]
        state.chi_squared = _chi_squared(likeliest / fits.noise[kept[0]])
        return Progress("iterate", mixture, fits.misfit[kept], len(kept))

    def _step(
        self, state: EnsembleProgress, points: np.ndarray, residuals: np.ndarray
    ) -> tuple[Any, Any]:
        """As in the pure `step`, but for the live components alone. Returns the runs and fits."""
        # A round that was opened under other caps may have another size.
        schedule = self.schedule._replace(n_members=len(points))
        observe = _compiled(iteration.observe, schedule=schedule)
        new, probed, widths = observe(state.ensemble, points, residuals)
        ensemble, horizon = state.ensemble._replace(widths=widths), state.horizon
        runs, starts = state.runs.after(new, self.sizes.capacity), ensemble.components.starts
        live = np.flatnonzero(starts).tolist()
        own = {k: _compiled(refit)(ensemble, k, self._window(runs, k), horizon) for k in live}
        everyone = (own.get(k, own[live[0]]) for k in range(len(starts)))
        fits = jax.tree.map(lambda *parts: np.stack(parts), *everyone)
        state.ensemble, heirs = _compiled(iteration.conclude)(ensemble, fits, probed, horizon)
        state.runs = runs._replace(owners=heirs[runs.owners])
        return new, fits

    def _reused(self, ensemble: Ensemble, context: Context) -> Runs:
        """The best of the earlier runs, each with the component that starts nearest to it."""
        archive, subspace = context.archive, ensemble.subspace
        runs = np.arange(archive.first_kept, max(archive.n_reused, archive.first_kept))
        runs = runs[np.isfinite(archive.misfits[runs])]
        runs = runs[np.argsort(archive.misfits[runs], kind="stable")][: self.sizes.window]
        points = subspace.restrict(archive.points[runs]).astype(float)
        distances = [(points - mean) ** 2 @ ensemble.scales for mean in ensemble.components.mean]
        labels = np.array([np.argmin(distances, 0), 0 * runs + SMOOTH, 0 * runs - 1], np.int32)
        return Runs(points, self.statement.gaussian_noise.residuals(archive.outputs(runs)), *labels)

    def _window(self, runs: Runs, k: int) -> Runs:
        needed = WINDOW_STEP * -(-max(int((runs.owners == k).sum()), 1) // WINDOW_STEP)
        is_cubic = runs.points.shape[1] > WINDOW_STEP
        return runs.window(k, min(needed, self.sizes.window) if is_cubic else self.sizes.window)

    def _mixture(self, ensemble: Ensemble) -> tuple[LowRankMixture, np.ndarray]:
        """Of the components that have weight, the heaviest first; and their indices."""
        mixture = _compiled(Ensemble.mixture)(ensemble, self.prior)
        kept = np.argsort(-mixture.log_weights, kind="stable")
        kept = kept[mixture.weights[kept] > verdict.LIGHTEST]
        return mixture.subset(kept), kept

    def _begin_realising(self, state: EnsembleProgress) -> Realising:
        """Each mode gets realisations in proportion to its mass."""
        (mixture, kept), count = self._mixture(state.ensemble), self.sizes.n_members
        owners = kept[np.searchsorted(np.cumsum(mixture.weights), (np.arange(count) + 0.5) / count)]
        last = state.ensemble._replace(iteration=state.ensemble.iteration - 1)
        windows = {k: self._window(state.runs, k) for k in kept}
        slopes = {str(k): _compiled(realisations.slope)(last, k, windows[k]) for k in set(owners)}
        if len(kept) > 1:
            evidences = [self._left_out_evidences(last, k, runs) for k, runs in windows.items()]
            state.mass_errors = verdict.mass_errors(
                np.asarray(mixture.log_weights),
                np.array(evidences),
                np.array(state.evidences).T[kept],
            )
        slopes = jax.tree.map(np.nan_to_num, slopes)
        return Realising.start(state.ensemble, slopes, owners)

    def _left_out_evidences(self, ensemble: Ensemble, k: int, runs: Runs) -> list[float]:
        groups = np.arange(len(runs.owners)) % JACKKNIFE
        parts = (
            runs._replace(owners=np.where(groups == g, NOBODY, runs.owners))
            for g in range(JACKKNIFE)
        )
        return [_compiled(refit)(ensemble, k, part, 1).component.log_evidence for part in parts]

    def activity(self, state: EnsembleProgress) -> str:
        stage = "realisations" if state.realising else f"iteration {state.ensemble.iteration + 1}"
        return stage + f", chi-squared {state.chi_squared:.3g} a datum" * (state.chi_squared >= 0)

    def _cap(self, state: EnsembleProgress, context: Context) -> str:
        """The setting that ended the iterations. Once they have come to rest, none has."""
        is_over = state.ensemble.iteration >= self.sizes.full_course or state.n_calm >= 2
        if is_over and state.realising is not None:
            return verdict.OWN_CAP
        by_runs = None if context.budget is None else context.budget - context.spent
        if by_runs is not None and by_runs // self.sizes.n_members == self._rounds_left(context):
            return "max_evaluations"
        return "max_rounds or max_seconds"

    def verdict(self, state: EnsembleProgress, context: Context) -> Verdict:
        if not state.ensemble.iteration:
            return Verdict.of_prior(self.space, is_dense=False)
        mixture, kept = self._mixture(state.ensemble)
        modes, own = state.ensemble.component(kept), state.realising
        errors = np.full(len(kept), np.nan) if state.mass_errors is None else state.mass_errors
        realised: tuple[Any, ...] = (np.empty(0, int), np.empty(0, int), np.empty((0, 0)))
        if own is not None and (ran := own.has_run).any():
            realised = own.runs[ran], (own.owners[ran, None] == kept).argmax(1), own.outputs[ran]
        approximation = Approximation(
            verdict.has_converged(modes, mixture), errors, state.chi_squared, *realised
        )
        n_data, cap = len(state.ensemble.subspace.level_of), self._cap(state, context)
        return Verdict(
            mixture,
            verdict.warnings(modes, mixture, approximation, n_data, cap),
            landmarks=Landmarks(self.prior.to_standard(np.asarray(mixture.means)), 0 * kept),
            approximation=approximation,
        )


def _chi_squared(residuals: np.ndarray) -> float:
    return float(np.median((residuals**2).mean(1))) if len(residuals) else np.nan
