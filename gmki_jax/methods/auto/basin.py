"""One mode of a problem with many parameters: its quadratic emulator, and draws from it."""

import dataclasses
import math

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
from scipy.special import logsumexp, softmax

from ..._arrays import log_determinants, solve_lower, wrapped
from ...emulators import Frame, QuadraticEmulator, owners
from ...emulators.quadratic import Quadratic
from ...mixture import lower_factor
from ...model.likelihood import Likelihood
from .anneal import Chains, Landscape, anneal, sample_chains, start_chains
from .minima import Minimum
from .proposal import systematic
from .surrogate import misfits_of

CHAINS, DRAWS_A_CALL = 128, 4
# If the log ratios to the Gaussian vary by less than this, it is the emulated posterior.
EXACT = 1e-3


@dataclasses.dataclass
class Basin:
    emulator: QuadraticEmulator
    mean: np.ndarray  # (d,): with `factor`, the nearest Gaussian
    factor: np.ndarray
    log_evidence: float  # log ∫ exp(−Φ_R), on the emulator
    log_evidence_error: float = 0.0
    draws: np.ndarray | None = None  # (n, d), equally weighted; None if the Gaussian is exact
    noise: float = 0.0  # the largest standard error of a coordinate's mean, in deviations

    @classmethod
    def at(cls, peak: Minimum, likelihood: Likelihood) -> "Basin":
        """With the linear emulator that the search leaves."""
        fit, space = peak.fit, likelihood.space
        factor, count = lower_factor(fit.root), space.n_forward
        frame = Frame(fit.point, factor, space.periods).leading(count)
        slopes = (peak.jacobian @ frame.factor).T
        rank = min(slopes.shape)
        basis, identity = (slopes, np.eye(count)) if rank == count else (np.eye(rank), slopes)
        emulator = QuadraticEmulator(
            frame, Quadratic(np.zeros(rank), identity, None), peak.row, basis
        )
        return cls(
            emulator, fit.centre, factor, fit.log_mass + space.dim / 2 * math.log(2 * math.pi)
        )

    def misfits(self, likelihood: Likelihood, points: np.ndarray) -> np.ndarray:
        restricted = likelihood.restricted(self.emulator.offset, self.emulator.basis)
        return misfits_of(restricted, self.emulator.coefficients(likelihood.space, points), points)

    def landscape(self, likelihood: Likelihood) -> Landscape:
        space, (frame, quadratic, offset, basis) = likelihood.space, self.emulator
        # Single precision halves the time of the one large product, and errs far below the
        # emulator.
        bends = None if quadratic.bends is None else quadratic.bends.astype(np.float32)
        turn = solve_lower(frame.factor, self.factor[: space.n_forward].T).T
        shift = frame.whiten(self.mean[None])[0]
        parts = (self.mean, self.factor, shift, turn, space.prior.proper, space.periods)
        misfit = likelihood.restricted(offset, basis).misfit
        return Landscape(
            jax.tree.map(jnp.asarray, quadratic._replace(bends=bends)),
            misfit,
            *map(jnp.asarray, parts),
        )

    def sample(
        self,
        likelihood: Likelihood,
        others: list[Frame],
        pace: float,
        count: int,
        rng: np.random.Generator,
    ) -> None:
        """Anneal from its Gaussian, take about `count` draws, and move the Gaussian to them.

        Where modes are close, it keeps only the draws that are nearer to it than to the `others`.
        """
        dim, landscape = len(self.mean), self.landscape(likelihood)
        log_volume = float(log_determinants(self.factor)) + dim / 2 * math.log(2 * math.pi)
        chains = start_chains(landscape, rng.standard_normal((CHAINS, dim)))
        ratios = np.asarray(chains.ratios)
        if not np.isfinite(ratios).any():
            self.log_evidence, self.draws = -np.inf, None
            return
        if np.isfinite(ratios).all() and ratios.std() < EXACT:
            self.log_evidence, self.draws = float(ratios.mean()) + log_volume, None
            self.log_evidence_error, self.noise = float(ratios.std() / math.sqrt(CHAINS)), 0.0
            return
        key = jax.random.key(rng.integers(2**31))
        chains, log_weights = jax.device_get(anneal(landscape, chains, pace, key))
        log_weights = np.nan_to_num(log_weights, nan=-np.inf, neginf=-np.inf)
        weights = softmax(log_weights)
        self.log_evidence = float(logsumexp(log_weights)) - math.log(CHAINS) + log_volume
        self.log_evidence_error = math.sqrt(max(weights @ weights - 1 / CHAINS, 0))
        chosen = systematic(weights, CHAINS, rng)
        positions, log_ratios, slopes = (part[chosen] for part in chains[:3])
        chains, found = Chains(positions, log_ratios, slopes, chains.step_size), []
        # The first call only lets the copies of one chain drift apart.
        for call in range(1 + -(-count // (CHAINS * DRAWS_A_CALL))):
            chains, draws = sample_chains(
                landscape, chains, jax.random.fold_in(key, 2**30 + call), DRAWS_A_CALL
            )
            found.append(np.asarray(draws))
        v = np.concatenate(found[1:])
        offsets = v @ self.factor.T
        self.noise = float((offsets.mean(0).std(0) / offsets.std((0, 1))).max() / math.sqrt(CHAINS))
        self.draws, v = (
            wrapped(self.mean + offsets.reshape(-1, dim), likelihood.space.periods),
            v.reshape(-1, dim),
        )
        mine = owners([self.emulator.frame, *others], self.draws) == 0
        if mine.sum() > dim:
            self.draws, v, self.log_evidence = (
                self.draws[mine],
                v[mine],
                self.log_evidence + math.log(mine.mean()),
            )
        # Few draws in many dimensions give a poor covariance, so it leans on the last.
        lean = dim / (dim + len(v) / 4)
        cov = (1 - lean) * np.cov(v.T) + lean * np.eye(dim)
        self.mean, self.factor = (
            self.mean + self.factor @ v.mean(0),
            self.factor @ scipy.linalg.cholesky(cov, lower=True),
        )

    def some_draws(self, count: int, rng: np.random.Generator) -> np.ndarray:
        if self.draws is None:
            return self.mean + rng.standard_normal((count, len(self.mean))) @ self.factor.T
        return self.draws[rng.permutation(len(self.draws))[:count]]
