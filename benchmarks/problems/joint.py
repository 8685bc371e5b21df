"""Problems with joint priors, against importance sampling from NumPy's own draws of them."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import stats
from scipy.special import logsumexp, softmax

import gmki_jax as gmki

from .cases import moment_errors


@dataclasses.dataclass
class Weighed:
    """`draws` (n, d) are of the prior, in the order of the result's parameters. The model returns
    the last `len(y)` of those."""

    prior: Any
    draws: Callable[[np.random.Generator, int], np.ndarray]
    y: list[float]
    noise: float
    n_draws: int = 400_000

    @property
    def problem(self) -> gmki.Problem:
        model = gmki.BlackBox(lambda p: flat(p)[-len(self.y) :])
        return gmki.Problem(model, self.y, noise_std=self.noise, prior=self.prior)

    def errors(self, result: gmki.Result) -> dict[str, float]:
        x = self.draws(np.random.default_rng(0), self.n_draws)
        logs = stats.norm.logpdf(self.y, x[:, -len(self.y) :], self.noise).sum(1)
        mean, log_evidence = softmax(logs) @ x, logsumexp(logs) - np.log(len(x))
        std = np.sqrt(softmax(logs) @ (x - mean) ** 2)
        errors = moment_errors(flat(result.mean), flat(result.std), mean, std)
        return errors | {"evidence": abs((result.log_evidence or np.inf) - log_evidence)}


def flat(named: Any) -> np.ndarray:
    return (
        np.concatenate([*map(flat, named.values())]) if isinstance(named, dict) else np.ravel(named)
    )


def five_ordered() -> Weighed:
    """Neighbouring data lie within the noise of each other, and two are out of order."""
    draws = lambda rng, n: np.sort(rng.normal(size=(n, 5)))
    y = [-1.1, -0.2, -0.35, 0.4, 0.6]
    return Weighed(gmki.Ordered(gmki.Normal(0, 1), 5), draws, y, 0.2, 4_000_000)


def five_shares() -> Weighed:
    alpha = [1, 2, 0.7, 3, 1]
    draws = lambda rng, n: rng.dirichlet(alpha, n)
    return Weighed(stats.dirichlet(alpha), draws, [0.05, 0.45, 0.1], 0.04, 4_000_000)


CASES = {"five ordered parameters": five_ordered, "five shares": five_shares}
