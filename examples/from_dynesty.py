"""Three problems as one writes them for a nested sampler: a transform, a log likelihood, blobs."""

import numpy as np
from scipy import stats

import gmki_jax as gmki

TIMES = np.linspace(0, 4, 9)
DECAY = np.array([5.1, 3.6, 2.9, 1.9, 1.6, 1.1, 0.7, 0.7, 0.4])
COUNTS = np.array([12, 5, 23])
GROUPS = np.array([0.3, 1.9])


def decay_transform(u: np.ndarray) -> np.ndarray:
    """A uniform amplitude and a log-uniform rate, written into the argument."""
    u[0] = 10 * u[0]
    u[1] = 10 ** (2 * u[1] - 1)
    return u


def decay_loglike(x: np.ndarray) -> tuple[float, np.ndarray]:
    """The blob is the half-life and the total."""
    amplitude, rate = x
    value = stats.norm.logpdf(DECAY, amplitude * np.exp(-rate * TIMES), 0.15).sum()
    return value, np.array([np.log(2) / rate, amplitude / rate])


def shares_transform(u: np.ndarray) -> np.ndarray:
    """Two of three shares, uniform on their triangle."""
    first = 1 - np.sqrt(1 - u[0])
    return np.array([first, (1 - first) * u[1]])


def shares_loglike(x: np.ndarray) -> tuple[float, dict[str, float]]:
    shares = np.append(x, 1 - x.sum())
    return stats.multinomial.logpmf(COUNTS, COUNTS.sum(), shares), {"third": shares[2]}


def groups_transform(u: np.ndarray) -> np.ndarray:
    """Two effects about a common one."""
    x = np.empty(3)
    x[0] = stats.norm.ppf(u[0], 0, 2)
    x[1:] = stats.norm.ppf(u[1:], x[0], 1)
    return x


def groups_loglike(x: np.ndarray) -> tuple[float, float]:
    return stats.norm.logpdf(GROUPS, x[1:], 0.5).sum(), x[2] - x[1]


results = {}
for name, loglike, transform, ndim in [
    ("decay", decay_loglike, decay_transform, 2),
    ("shares", shares_loglike, shares_transform, 2),
    ("groups", groups_loglike, groups_transform, 3),
]:
    prior = gmki.PriorTransform(transform, ndim)
    problem = gmki.Problem.from_log_likelihood(gmki.BlackBox(loglike), prior)
    results[name] = result = gmki.solve(problem)
    blobs = {key: draws.mean(0) for key, draws in result.predict(1000).items()}
    print(name, result, blobs, sep="\n")
