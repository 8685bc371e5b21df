"""The order of Auto's stages, and how they share the budget."""

import dataclasses
import math

import jax
import numpy as np

from ...mixture import GaussianMixture, from_factors, weighted_log_densities
from ...model.space import GaussianPrior
from ..flow import FlowProgress
from ..gmki import GMKI
from ..interface import Method, Setting, Verdict
from .check import FEWEST_EFFECTIVE_DRAWS, LARGEST_DISTANCE, Report, check
from .draws import Pool, proposal_around, stratified_draws
from .linearisation import Roughness
from .refit import parameters_per_component, refit
from .search import Search, laplace_mixture, misfits_at

USUAL_DRAWS, FEWEST_DRAWS = 300, 30
USUAL_ROUNDS, MOST_ROUNDS = 4, 14
CLOSE_ENOUGH = 0.008  # L1
GMKI_ITERATIONS = 4
MOST_LEADS = 3


@dataclasses.dataclass(frozen=True)
class Auto(Method):
    """The default: search for the modes, refine a mixture on them, and check it on fresh draws.

    It needs no derivatives and stops by itself: at the latest after `max_evaluations` forward runs, or
    without that cap after max(20,000, 300 d).
    """

    def _strategy(self, setting: Setting, init: GaussianMixture | None) -> "AutoStrategy":
        return AutoStrategy(setting)


@dataclasses.dataclass
class AutoProgress:
    seed: np.ndarray
    search: Search
    pool: Pool
    stage: str = "search"
    n_requests: int = 0
    n_leads: int = 0  # draws so surprising that the search went on from them
    revision: int = -1  # of the search, when the mixture was made from it
    mixture: GaussianMixture | None = None
    reports: list[Report] = dataclasses.field(default_factory=list)  # since then
    checked: bool = False  # whether the last report is of this mixture
    gmki: FlowProgress | None = None


class AutoStrategy:
    n_components = 8
    round_size: int | None = None
    planned_runs: int | None = None

    def __init__(self, setting: Setting) -> None:
        self.prior, self.epsilon, self.dim = setting.prior, setting.epsilon, len(setting.prior.mean)
        self.smallest_budget = self.dim + 2
        self.standard = GaussianPrior(np.zeros(self.dim), np.ones(self.dim), self.prior.proper)
        self.gmki = GMKI(n_iterations=GMKI_ITERATIONS)

    def start(self, key: jax.Array, init: GaussianMixture | None) -> AutoProgress:
        seed = np.asarray(jax.random.key_data(key))
        guesses = np.empty((0, self.dim)) if init is None else self.prior.to_standard(init.means)
        sobol_seed = int(np.random.default_rng(seed).integers(2**31))
        search = Search(self.prior.proper, Roughness(10 * self.epsilon, self.epsilon), guesses, sobol_seed)
        return AutoProgress(seed, search, Pool.empty(self.dim))

    def request(self, state: AutoProgress, spent: int, budget: int | None) -> tuple[AutoProgress, np.ndarray | None]:
        budget = max(20_000, 300 * self.dim) if budget is None else budget
        left, search = budget - spent, state.search
        rng = np.random.default_rng([*state.seed, state.n_requests + 1])
        # The search gets what the refit cannot use.
        kept = 0.4 if 3 * parameters_per_component(self.dim) < 0.4 * budget else 0.1
        allowance = budget if kept * budget < FEWEST_DRAWS or not search.fits() else int((1 - kept) * budget)
        state.stage, points = "search", search.request(min(left, allowance - search.spent), rng)
        if points is None and search.fits():
            if state.revision != search.revision or state.mixture is None:
                state.revision, state.mixture = search.revision, laplace_mixture(search.fits())
                state.reports, state.checked, state.gmki = [], False, None
            points = self._refine(state, left, rng)
        state.n_requests += points is not None
        return state, None if points is None else self.prior.from_standard(points)

    def _refine(self, state: AutoProgress, left: int, rng: np.random.Generator) -> np.ndarray | None:
        mixture, reports = state.mixture, state.reports
        assert mixture is not None
        if left < FEWEST_DRAWS or (state.checked and self._is_finished(state)):
            return None
        fits = state.search.fits()
        n_modes = len(fits)
        n_parameters = n_modes * parameters_per_component(self.dim)
        refittable = 3 * n_parameters <= left + len(state.pool.points)
        count = max(USUAL_DRAWS, 20 * n_modes)

        if reports and not refittable and (state.gmki is None or not state.checked):
            gmki = self.gmki._strategy(Setting(self.standard, self.epsilon), mixture)
            progress = state.gmki or gmki.start(jax.random.key(rng.integers(2**31)), mixture)
            progress, points = gmki.request(progress, 0, left - min(count, left // 2))
            if points is not None:
                state.stage, state.gmki = "gmki", progress
                return points
        if state.checked:
            if not refittable:
                return None
            count = int(max(count, 2 * n_parameters) * 1.4 ** max(0, len(reports) + 1 - USUAL_ROUNDS))
            if left < FEWEST_EFFECTIVE_DRAWS * 2 and not reports[-1].faults:
                return None
            peaks = np.stack([fit.point for fit in fits])
            most = max(20, n_modes + 12) + 4 * max(0, len(reports) + 1 - USUAL_ROUNDS)
            if state.search.roughness.size > 2 * LARGEST_DISTANCE:
                most = 2 * n_modes  # More would only follow the noise.
            state.mixture = mixture = refit(mixture, state.pool.samples()[0], peaks, most)
            state.checked = False
        # Leave enough for a last round that can pass the check.
        if left < 2 * count:
            count = left if left < 4 * FEWEST_EFFECTIVE_DRAWS and reports else left // 2
        state.stage = "draws"
        return stratified_draws(proposal_around(mixture), max(count, FEWEST_DRAWS), rng)[:, None, :]

    def _is_finished(self, state: AutoProgress) -> bool:
        reports = state.reports
        if not reports[-1].faults:
            return reports[-1].distance < CLOSE_ENOUGH or len(reports) >= USUAL_ROUNDS
        # The model's own noise puts a floor under the distance, which no number of rounds can lower.
        at_noise_floor = 1.5 * LARGEST_DISTANCE < reports[-1].distance < 1.5 * state.search.roughness.size
        return len(reports) >= (USUAL_ROUNDS if at_noise_floor else MOST_ROUNDS)

    def absorb(self, state: AutoProgress, points: np.ndarray, residuals: np.ndarray) -> AutoProgress:
        points = self.prior.to_standard(points)
        if state.stage == "search":
            state.search.absorb(points, residuals)
        elif state.stage == "gmki":
            assert state.gmki is not None
            gmki = self.gmki._strategy(Setting(self.standard, self.epsilon), state.mixture)
            state.gmki = gmki.absorb(state.gmki, points, residuals)
            state.mixture, state.checked = state.gmki.state.mixture, False
        else:
            self._check(state, points[:, 0], misfits_at(points, residuals, self.prior.proper))
        return state

    def _check(self, state: AutoProgress, points: np.ndarray, misfits: np.ndarray) -> None:
        mixture = state.mixture
        assert mixture is not None
        if np.isfinite(misfits).sum() < FEWEST_DRAWS / 2:
            return
        state.pool.add(proposal_around(mixture), points, misfits)
        pooled, fresh = state.pool.samples()
        fits = state.search.fits()
        floor = max(fit.log_mass for fit in fits) + math.log(0.01)
        state.reports.append(
            check(mixture, fresh, pooled, [fit for fit in fits if fit.log_mass >= floor], state.reports)
        )
        state.checked = True

        # A draw that outweighs the rest, far from every known minimum, may lie in a mode that the search missed.
        best = fresh.log_ratios.argmax()
        point, surprise = fresh.points[best], fresh.log_ratios[best] - np.logaddexp.reduce(fresh.log_ratios)
        far = all(fit.squared_distance(point) > 16 + 2 * self.dim for fit in fits)
        if far and surprise > math.log(0.1) and state.n_leads < MOST_LEADS:
            state.n_leads += 1
            state.search.follow(point, float(-fresh.log_target[best]))

    def snapshot(self, state: AutoProgress) -> tuple[GaussianMixture, np.ndarray] | None:
        if state.stage == "search":
            if state.search.task != "step" or not (fits := state.search.fits()):
                return None
            return self.prior.mixture_from_standard(laplace_mixture(fits)), np.array([fit.misfit for fit in fits])
        assert state.mixture is not None
        if state.stage == "gmki" and state.gmki is not None and state.gmki.info is not None:
            misfits = state.gmki.info.misfits
        else:
            # No run was made at the means: each component reports the draw nearest to its own.
            ran = np.isfinite(state.pool.misfits)
            if not ran.any():
                return None
            misfits = state.pool.misfits[ran][weighted_log_densities(state.mixture, state.pool.points[ran]).argmax(1)]
        return self.prior.mixture_from_standard(state.mixture), misfits

    def verdict(self, state: AutoProgress) -> Verdict:
        search, fits, warnings = state.search, state.search.fits(), []
        if not fits:
            prior = from_factors(np.zeros(1), np.zeros((1, self.dim)), np.eye(self.dim)[None])
            warning = (
                "The search got no usable runs, so this is only the prior. Check the model, or raise max_evaluations."
            )
            return Verdict(self.prior.mixture_from_standard(prior), [warning])
        if not search.settled:
            hits = search.hits()
            warnings.append(
                f"Modes may be missing: the search ran out of forward runs after {search.n_starts} starts, of which "
                f"{sum(hits)} reached the {len(hits)} modes found, the rarest {min(hits, default=0)} times. "
                "Raise max_evaluations."
            )
        current = state.mixture is not None and state.revision == search.revision
        mixture = state.mixture if current and state.mixture is not None else laplace_mixture(fits)
        if not (current and state.checked):
            warnings.append(
                "The result is unchecked, as too few forward runs were left or succeeded. Raise max_evaluations."
            )
            return Verdict(self.prior.mixture_from_standard(mixture), warnings)

        report = state.reports[-1]
        if report.faults:
            # A refit to a handful of effective draws can do harm. The search's own answer is then the safer.
            first = state.reports[0]
            if first.distance < report.distance - 0.1 or (report.distance > 1 and state.gmki is None):
                mixture, report = (
                    laplace_mixture(fits),
                    dataclasses.replace(first, faults=first.faults or report.faults),
                )
            warnings.append(f"The check failed: {'; '.join(report.faults)}. {self._advice(search, report)}")
        log_evidence = report.log_evidence - self.prior.proper.sum() / 2 * math.log(2 * math.pi)
        return Verdict(
            self.prior.mixture_from_standard(mixture),
            warnings,
            float(log_evidence),
            report.pareto_k,
            not warnings,
        )

    def _advice(self, search: Search, report: Report) -> str:
        if search.roughness.size > LARGEST_DISTANCE:
            return (
                f"The model is rough: its outputs jitter by {search.roughness.size:.2g} noise deviations in all, "
                "which no smooth mixture can follow. Tighten its tolerances, or add its error to the noise."
            )
        return (
            "Take the modes' locations as found, but their masses and widths, and the evidence, as rough. Raise "
            "max_evaluations, narrow the prior, or choose parameters in which the posterior is closer to Gaussian."
        )
