"""Hierarchical models on simulated data, against NUTS with true gradients."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jax.scipy import stats as density
from scipy import stats

import gmki_jax as gmki

from ..measuring.report import OUT
from .cases import moment_errors

CHAINS, WARM_UP, DRAWS = 2, 600, 5000
Parameters = dict[str, Any]


@dataclasses.dataclass
class Hierarchy:
    """`log_posterior` is of the logarithms of the `positive` parameters, and of the others as they
    are. `compared` gives the quantities whose moments count."""

    name: str
    problem: gmki.Problem
    log_posterior: Callable[[Parameters], jax.Array]
    start: Parameters
    positive: tuple[str, ...]
    compared: Callable[[Parameters], list[np.ndarray]]

    def _nuts(self) -> Parameters:
        import blackjax

        flat, unravel = ravel_pytree(self.start)
        log_density = lambda x: self.log_posterior(unravel(x))

        def chain(key: jax.Array) -> jax.Array:
            first, second = jax.random.split(key)
            warm_up = blackjax.window_adaptation(
                blackjax.nuts, log_density, target_acceptance_rate=0.95
            )
            (state, settings), _ = warm_up.run(first, flat, WARM_UP)
            kernel = blackjax.nuts(log_density, **settings).step
            step = lambda state, key: (new := kernel(key, state)[0], new.position)
            return jax.lax.scan(step, state, jax.random.split(second, DRAWS))[1]

        found = jax.lax.map(chain, jax.random.split(jax.random.key(0), CHAINS))
        draws = jax.vmap(unravel)(jnp.concatenate(found))
        return {
            name: np.exp(x) if name in self.positive else np.array(x) for name, x in draws.items()
        }

    def _moments(self, draws: Parameters) -> np.ndarray:
        columns = np.column_stack(self.compared(draws))
        return np.array([columns.mean(0), columns.std(0)])

    def reference(self) -> np.ndarray:
        """The means and deviations. They take a while, so they are kept."""
        if not (cache := OUT / f"{self.name}-reference.npy").exists():
            OUT.mkdir(exist_ok=True)
            np.save(cache, self._moments(self._nuts()))
        return np.load(cache)

    def errors(self, result: gmki.Result) -> dict[str, float]:
        return moment_errors(*self._moments(result.sample(100_000)), *self.reference())


def _half(log_pdf: Callable[[jax.Array], jax.Array], log: jax.Array) -> jax.Array:
    """The log density of a positive parameter's logarithm, up to a constant."""
    return (log_pdf(jnp.exp(log)) + log).sum()


def growth_lines(n_groups: int = 48) -> Hierarchy:
    """Each group's intercept and slope vary about common ones, by unknown amounts: 101 unknowns."""
    rng, times = np.random.default_rng(0), np.linspace(-1, 1, 4)

    def forward(p: Parameters) -> jax.Array:
        lines = p["common"] + p["scatter"] * p["own"]
        return lines[:, :1] + lines[:, 1:] * times

    truth = {
        "common": np.array([1, 0.5]),
        "scatter": np.array([0.7, 0.3]),
        "own": rng.normal(size=(n_groups, 2)),
    }
    y = forward(truth) + 0.5 * rng.normal(size=(n_groups, len(times)))
    prior = {
        "common": gmki.Normal([0, 0], 2),
        "scatter": stats.halfnorm([0, 0], 1),
        "own": gmki.Normal(np.zeros((n_groups, 2)), 1),
    }
    problem = gmki.Problem(forward, y, noise_std=gmki.LogNormal(0, 1), prior=prior)

    def log_posterior(p: Parameters) -> jax.Array:
        fit = density.norm.logpdf(
            y, forward(p | {"scatter": jnp.exp(p["scatter"])}), jnp.exp(p["noise_std"])
        ).sum()
        squares = (p["own"] ** 2).sum() + (p["common"] ** 2).sum() / 4 + p["noise_std"] ** 2
        return fit - squares / 2 + _half(density.norm.logpdf, p["scatter"])

    start = {
        "common": np.zeros(2),
        "scatter": np.zeros(2),
        "own": np.zeros((n_groups, 2)),
        "noise_std": 0.0,
    }
    compared = lambda d: [
        d["common"],
        d["scatter"],
        d["noise_std"],
        d["own"].reshape(len(d["own"]), -1),
    ]
    return Hierarchy(
        "growth-lines", problem, log_posterior, start, ("scatter", "noise_std"), compared
    )


def horseshoe(in_logs: bool, n_features: int = 20, n_rows: int = 60) -> Hierarchy:
    """A regression in which three coefficients matter, with a half-Cauchy scale for each and one
    for all: 42 unknowns. Such scales have no moments, so they are compared in logarithms. With
    `in_logs` those are the parameters, and have the hyperbolic secant distribution."""
    rng = np.random.default_rng(0)
    features = rng.normal(size=(n_rows, n_features))
    y = features[:, :3] @ [1.0, -0.7, 0.4] + rng.normal(size=n_rows)
    scale, zeros = jnp.exp if in_logs else jnp.asarray, np.zeros(n_features)
    coefficients = lambda p: scale(p["overall"])[..., None] * scale(p["local"]) * p["own"]
    prior = {
        "overall": stats.hypsecant(np.log(0.1)) if in_logs else stats.halfcauchy(0, 0.1),
        "local": stats.hypsecant(zeros) if in_logs else stats.halfcauchy(zeros, 1),
        "own": gmki.Normal(np.zeros(n_features), 1),
    }
    problem = gmki.Problem(
        lambda p: features @ coefficients(p), y, noise_std=gmki.LogNormal(0, 1), prior=prior
    )

    def log_posterior(p: Parameters) -> jax.Array:
        scales = {} if in_logs else {name: jnp.exp(p[name]) for name in ("overall", "local")}
        fit = density.norm.logpdf(
            y, features @ coefficients(p | scales), jnp.exp(p["noise_std"])
        ).sum()
        spread = _half(lambda x: density.cauchy.logpdf(x, 0, 0.1), p["overall"]) + _half(
            density.cauchy.logpdf, p["local"]
        )
        return fit + spread - ((p["own"] ** 2).sum() + p["noise_std"] ** 2) / 2

    start = {
        "overall": -2.0,
        "local": np.zeros(n_features),
        "own": np.zeros(n_features),
        "noise_std": 0.0,
    }
    logs = lambda d: [np.log(scale(d[name])) for name in ("overall", "local")]
    compared = lambda d: [coefficients(d), *logs(d), d["noise_std"]]
    positive = ("noise_std",) if in_logs else ("overall", "local", "noise_std")
    return Hierarchy("horseshoe", problem, log_posterior, start, positive, compared)


CASES = {
    "growth lines": growth_lines,
    "horseshoe": functools.partial(horseshoe, False),
    "horseshoe in logarithms": functools.partial(horseshoe, True),
}
