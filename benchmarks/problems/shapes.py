"""Two bare log likelihoods with exact answers: Gaussian shells, and LogGamma."""

import dataclasses
import functools
from collections.abc import Callable

import numpy as np
from scipy import stats
from scipy.special import gammaln

import gmki_jax as gmki

from ..references.grids import Grid
from .cases import moment_errors


@dataclasses.dataclass
class Exact:
    """The first `n_split` parameters each part the mass equally, at their means."""

    problem: gmki.Problem
    mean: np.ndarray
    std: np.ndarray
    log_evidence: float
    n_split: int

    def errors(self, result: gmki.Result) -> dict[str, float]:
        sides = (result.sample(100_000) > self.mean)[:, : self.n_split] @ 2 ** np.arange(
            self.n_split
        )
        masses = np.bincount(sides, minlength=2**self.n_split) / len(sides)
        missed = np.inf if result.log_evidence is None else result.log_evidence - self.log_evidence
        errors = {"evidence": abs(missed), "mass": float(abs(masses - 0.5**self.n_split).max())}
        return moment_errors(result.mean, result.std, self.mean, self.std) | errors


def _bare(log_likelihood: Callable[[np.ndarray], np.ndarray], prior: gmki.Uniform) -> gmki.Problem:
    return gmki.Problem.from_log_likelihood(gmki.BlackBox(log_likelihood, batched=True), prior)


def shells(dim: int) -> Exact:
    """Feroz and Hobson's (2008): two shells of radius 2 and width 0.1, 7 apart."""
    centres, across = np.outer([-3.5, 3.5], np.eye(dim)[0]), stats.norm(2, 0.1)

    def log_likelihood(t: np.ndarray) -> np.ndarray:
        return np.logaddexp(*across.logpdf(np.linalg.norm(t - centres[:, None], axis=2)))

    radii = Grid(lambda r: (across.logpdf(r) + (dim - 1) * np.log(r))[:, 0], [(1, 3)])
    log_sphere = np.log(2) + dim / 2 * np.log(np.pi) - gammaln(dim / 2)
    log_evidence = np.log(2) + log_sphere + radii.log_evidence - dim * np.log(12)
    std = np.sqrt((radii.mean**2 + radii.std**2) / dim + centres[0] ** 2)
    problem = _bare(log_likelihood, gmki.Uniform(np.full(dim, -6), 6))
    return Exact(problem, np.zeros(dim), std, log_evidence, 1)


def log_gamma(dim: int) -> Exact:
    """Beaujean and Caldwell's (2013): four modes, with a long tail along half of the axes."""
    skewed, normal = functools.partial(stats.loggamma, 1), stats.norm
    axes = [[kind(1 / 3, 1 / 30), kind(2 / 3, 1 / 30)] for kind in (skewed, normal)]
    axes += [[(skewed if j <= (dim + 2) / 2 else normal)(2 / 3, 1 / 30)] for j in range(2, dim)]

    def along(j: int, x: np.ndarray) -> np.ndarray:
        return np.logaddexp.reduce([part.logpdf(x) for part in axes[j]]) - np.log(len(axes[j]))

    grids = [Grid(lambda x, j=j: along(j, x[:, 0]), [(0, 1)]) for j in range(dim)]
    mean, std = np.hstack([(grid.mean, grid.std) for grid in grids])
    log_likelihood = lambda t: sum(along(j, x) for j, x in enumerate(t.T))
    problem = _bare(log_likelihood, gmki.Uniform(np.zeros(dim), 1))
    return Exact(problem, mean, std, sum(grid.log_evidence for grid in grids), 2)


CASES = {
    "shells in 10D": functools.partial(shells, 10),
    "LogGamma in 10D": functools.partial(log_gamma, 10),
    "LogGamma in 30D": functools.partial(log_gamma, 30),
}
