"""Outside problems, read from a folder of JSON files: posteriordb's, Inference Gym's, EPRV3's,
Boehm's and Aristoff and Bangerth's.
"""

import dataclasses
import functools
import json
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy import stats as density
from scipy import stats
from scipy.special import gammaln, logsumexp

import gmki_jax as gmki

from ..measuring.report import OUT
from ..references.tempering import tempered_draws
from . import simulators
from .cases import moment_errors

Draws = dict[str, np.ndarray]
# One tempered run's log evidence is too noisy to judge by.
TEMPERED_RUNS = 5


@dataclasses.dataclass
class Study:
    """A problem with what is known of its answer. `columns` gives the reference's quantities from
    draws.
    """

    problem: gmki.Problem
    columns: Callable[[Draws], list[np.ndarray]]
    reference: dict[str, Any]
    log_evidence: float | None
    mass_error: Callable[[gmki.Result], float] | None = None

    def moment_errors(self, draws: Draws) -> dict[str, float]:
        columns = np.column_stack(self.columns(draws))
        truth = (np.array(self.reference[name]) for name in ("mean", "std"))
        return moment_errors(columns.mean(0), columns.std(0), *truth)

    def errors(self, result: gmki.Result) -> dict[str, float]:
        found = self.moment_errors(result.sample(100_000)) if "std" in self.reference else {}
        if self.log_evidence is not None:
            found["evidence"] = abs((result.log_evidence or np.inf) - self.log_evidence)
        return found | ({"mass": self.mass_error(result)} if self.mass_error else {})


def read(folder: Path, name: str) -> tuple[dict[str, Any], dict[str, Any]]:
    """A problem's data, and its whole file."""
    whole = json.loads((folder / f"{name}.json").read_text())
    return {key: np.array(value) for key, value in whole["data"].items()}, whole


def _study(
    problem: gmki.Problem,
    columns: Callable[[Draws], list],
    whole: dict[str, Any],
    shift: float = 0.0,
) -> Study:
    return Study(
        problem,
        columns,
        whole["reference"],
        whole["computed_here"]["posterior"]["log_evidence"] + shift,
    )


def lotka_volterra(folder: Path, direct: bool = False) -> Study:
    data, whole = read(folder, "lotka_volterra")
    logs = np.log(np.vstack([data["y_init"], data["y"]]))
    mean, std = np.array([1, 0.05, 1, 0.05]), np.array([0.5, 0.05, 0.5, 0.05])
    prior = {
        "rates": stats.truncnorm(-mean / std, np.inf, mean, std),
        "start": gmki.LogNormal(np.log([10, 10]), 1),
    }
    forward, level = (
        lambda p: simulators.predator_prey(p["rates"], p["start"]),
        gmki.LogNormal([[-1, -1]], 1),
    )
    if direct:
        log_likelihood = lambda p: density.norm.logpdf(logs, forward(p), p["noise_std"]).sum()
        problem = gmki.Problem.from_log_likelihood(log_likelihood, prior | {"noise_std": level})
    else:
        problem = gmki.Problem(forward, logs, noise_std=level, prior=prior)
    # The reference's evidence is a density of the counts, not of their logarithms.
    return _study(
        problem, lambda d: [d["rates"], d["start"], d["noise_std"][:, 0]], whole, logs.sum()
    )


def kilpisjarvi(folder: Path) -> Study:
    data, whole = read(folder, "kilpisjarvi")
    prior = {name: gmki.Normal(data[f"pmu{name}"], data[f"ps{name}"]) for name in ("alpha", "beta")}
    forward = lambda p: p["alpha"] + p["beta"] * data["x"]
    problem = gmki.Problem(forward, data["y"], noise_std=gmki.Uniform(0, 100), prior=prior)
    return _study(problem, lambda d: list(d.values()), whole)


def eight_schools(folder: Path, conditional: bool = False) -> Study:
    data, whole = read(folder, "eight_schools")
    prior = {
        "eta": gmki.Normal(np.zeros(8), 1),
        "mu": gmki.Normal(0, 5),
        "tau": stats.halfcauchy(0, 5),
    }
    forward = lambda p: p["mu"] + p["tau"] * p["eta"]
    if conditional:
        del prior["eta"]
        prior["effects"] = lambda p: gmki.Normal(p["mu"], p["tau"] * np.ones(8))
        forward = lambda p: p["effects"]
    problem = gmki.Problem(forward, data["y"], noise_std=data["sigma"], prior=prior)
    return _study(problem, lambda d: [jax.vmap(forward)(d), d["mu"], d["tau"]], whole)


GP_PRIOR = {"rho": stats.gamma(25, scale=1 / 4), "alpha": stats.halfnorm(0, 2)}


def _gp_kernel(x: np.ndarray, p: dict[str, Any]) -> jax.Array:
    return p["alpha"] ** 2 * jnp.exp(-((x[:, None] - x) ** 2) / (2 * p["rho"] ** 2))


def gp_regr(folder: Path) -> Study:
    data, whole = read(folder, "gp_regr")

    def log_likelihood(y: jax.Array, kernel: jax.Array, p: dict[str, Any]) -> jax.Array:
        return density.multivariate_normal.logpdf(y, 0 * y, kernel + p["sigma"] * jnp.eye(len(y)))

    forward, noise_prior = functools.partial(_gp_kernel, data["x"]), {"sigma": stats.halfnorm(0, 1)}
    problem = gmki.Problem(
        forward, data["y"], log_likelihood=log_likelihood, noise_prior=noise_prior, prior=GP_PRIOR
    )
    return _study(problem, lambda d: list(d.values()), whole)


def gp_pois_regr(folder: Path) -> Study:
    data, whole = read(folder, "gp_pois_regr")
    forward = lambda p: (
        jnp.linalg.cholesky(_gp_kernel(data["x"], p) + 1e-10 * np.eye(11)) @ p["eta"]
    )
    log_likelihood = lambda k, f, _: density.poisson.logpmf(k, jnp.exp(f))
    prior = GP_PRIOR | {"eta": gmki.Normal(np.zeros(11), 1)}
    problem = gmki.Problem(forward, data["k"], log_likelihood=log_likelihood, prior=prior)
    return _study(problem, lambda d: [d["rho"], d["alpha"], jax.vmap(forward)(d)], whole)


def low_dim_gauss_mix(folder: Path, ordered: bool = False) -> Study:
    data, whole = read(folder, "low_dim_gauss_mix")

    def log_likelihood(p: dict[str, Any]) -> jax.Array:
        shares = jnp.log(jnp.array([p["theta"], 1 - p["theta"]]))
        return jax.nn.logsumexp(
            shares + density.norm.logpdf(data["y"][:, None], p["mu"], p["sigma"]), 1
        ).sum()

    def relabelled(d: Draws) -> list[np.ndarray]:
        order = np.argsort(d["mu"], axis=1)
        mu, sigma = (np.take_along_axis(d[name], order, 1) for name in ("mu", "sigma"))
        return [mu, sigma, np.where(order[:, 0], 1 - d["theta"], d["theta"])]

    prior = {
        "mu": gmki.Ordered(gmki.Normal(0, 2), 2) if ordered else gmki.Normal([0, 0], 2),
        "sigma": stats.halfnorm([0, 0], 2),
        "theta": stats.beta(5, 5),
    }
    study = _study(gmki.Problem.from_log_likelihood(log_likelihood, prior), relabelled, whole)
    rising = lambda result: sum(m.mass for m in result.modes if m.mean["mu"][0] < m.mean["mu"][1])
    # With ordered means, one mode must hold all of the mass.
    study.mass_error = lambda r: 1 - r.modes[0].mass if ordered else abs(rising(r) - 0.5)
    return study


def brownian(folder: Path, conditional: bool = False) -> Study:
    data, whole = read(folder, "brownian")
    walk = lambda p: p["step"][..., None] * p["z"].cumsum(-1)
    scale = gmki.LogNormal(0, 2)
    prior = {"step": scale, "z": gmki.Normal(np.zeros(30), 1)}
    if conditional:
        prior = {"step": scale, "steps": lambda p: gmki.Normal(np.zeros(30), p["step"])}
        walk = lambda p: p["steps"].cumsum(-1)
    problem = gmki.Problem(walk, gmki.masked(data["y"].astype(float)), noise_std=scale, prior=prior)
    return _study(problem, lambda d: [d["step"], d["noise_std"], walk(d)], whole)


def bball_drive(folder: Path) -> Study:
    data, whole = read(folder, "bball_drive")

    def log_likelihood(p: dict[str, Any]) -> jax.Array:
        seen = (jnp.log(p[k]) - p[k] * data[x][:, None] for k, x in (("phi", "u"), ("rate", "v")))
        terms, moves = sum(seen), jnp.log(jnp.stack([p["to_first"], 1 - p["to_first"]], 1))
        step = lambda before, term: (jax.nn.logsumexp(before[:, None] + moves, 0) + term, None)
        total = jax.nn.logsumexp(jax.lax.scan(step, terms[0], terms[1:])[0])
        return jnp.where(
            (p["phi"][0] < p["phi"][1]) & (p["rate"][0] < p["rate"][1]), total, -np.inf
        )

    rates = stats.truncnorm([0, -3], np.inf, [0, 3])
    prior = {"to_first": stats.beta(*data["alpha"].T), "phi": rates, "rate": rates}
    problem = gmki.Problem.from_log_likelihood(log_likelihood, prior)
    return Study(problem, lambda d: list(d.values()), whole["reference"], None)


def one_comp(folder: Path) -> Study:
    data, whole = read(folder, "one_comp")
    forward = lambda p: np.log(
        simulators.concentration(p["k"], p["half"], p["top"], data["times"], data["D"], data["V"])
    )
    prior, logs = dict.fromkeys(("k", "half", "top"), stats.halfcauchy()), np.log(data["C_hat"])
    problem = gmki.Problem(gmki.BlackBox(forward), logs, noise_std=stats.halfcauchy(), prior=prior)
    return _study(problem, lambda d: [np.log(x) for x in d.values()], whole, logs.sum())


def planets(folder: Path, count: int, broad: bool = False) -> Study:
    data, whole = read(folder, "eprv3_0001")
    t, lags = data["t"], data["t"][:, None] - data["t"]
    activity = 3 * np.exp(-(np.sin(np.pi * lags / 20) ** 2 / 0.5**2 + lags**2 / 50**2) / 2)
    # Jitter adds to every eigenvalue, so one decomposition serves all of its values.
    variances, axes = np.linalg.eigh(activity + np.diag(data["sigma"] ** 2))

    def log_likelihood(v: jax.Array, prediction: jax.Array, p: dict[str, Any]) -> jax.Array:
        return density.norm.logpdf(
            (v - prediction) @ axes, 0, jnp.sqrt(variances + p["J"] ** 2)
        ).sum()

    def forward(p: dict[str, Any]) -> jax.Array:
        pulls = (
            simulators.radial_velocity(t, *(p[f"{name}{i}"] for name in "PKewM"))
            for i in range(count)
        )
        return sum(pulls, jnp.full(len(t), p["C"]))

    prior: dict[str, Any] = {"C": gmki.Uniform(-1000, 1000)}
    for i in range(count):
        scale, angle = 0.2 * 2**0.5, gmki.Periodic(0, 2 * np.pi)
        prior[f"P{i}"] = stats.loguniform(
            *((1.25, 1e4) if broad else data["narrow_period_bounds"][i])
        )
        prior[f"K{i}"] = stats.loguniform(1, 1000, loc=-1)
        prior |= {
            f"e{i}": stats.truncweibull_min(2, 0, 1 / scale, scale=scale),
            f"w{i}": angle,
            f"M{i}": angle,
        }
    jitter = {"J": stats.loguniform(1, 100, loc=-1)}
    problem = gmki.Problem(
        forward, data["v"], log_likelihood=log_likelihood, noise_prior=jitter, prior=prior
    )

    def columns(d: Draws) -> list[np.ndarray]:
        shapes = [(d[f"P{i}"], d[f"K{i}"], d[f"e{i}"], d[f"w{i}"]) for i in range(count)]
        return [x for p, k, e, w in shapes for x in (p, k, e, e * np.sin(w), e * np.cos(w))] + [
            d["C"],
            d["J"],
        ]

    key = f"{'broad' if broad else 'narrow'}_{count}"
    median = whole["reference"][key]["log10_evidence_median"]
    return Study(problem, columns, whole["computed_here"].get(key, {}), median * np.log(10))


def boehm(folder: Path) -> Study:
    """No posterior is published. The rates span ten decades, so they are compared in logarithms."""
    data = read(folder, "boehm")[0]
    prior, level = (
        stats.loguniform(np.full(6, 1e-5), 1e5),
        stats.loguniform(np.full((3, 1), 1e-5), 1e5),
    )
    problem = gmki.Problem(
        functools.partial(simulators.stat5, times=data["t"]),
        data["y"],
        noise_std=level,
        prior=prior,
    )
    if not (cache := OUT / "boehm-reference.npz").exists():
        OUT.mkdir(exist_ok=True)
        np.savez(cache, **_boehm_reference(problem))
    known = dict(np.load(cache))
    columns = lambda d: [np.log(d["theta"]), np.log(d["noise_std"][..., 0])]
    return Study(problem, columns, known, float(known["log_evidence"]))


def _boehm_reference(problem: gmki.Problem) -> dict[str, Any]:
    """Several runs, pooled. The noise deviations are integrated out, and drawn afterwards."""
    model, y, width = jax.jit(jax.vmap(problem.forward)), problem.observations, np.log(1e10)
    rng, count = np.random.default_rng(0), y.shape[1]
    squares = lambda u: ((np.asarray(model(np.exp(width * (u - 0.5)))) - y) ** 2).sum(2)
    constant = gammaln(count / 2) - np.log(2 * width)
    marginal = lambda u: (constant - count / 2 * np.log(np.pi * squares(u))).sum(1)
    parts, estimates = zip(*(tempered_draws(marginal, 6, rng) for _ in range(TEMPERED_RUNS)))
    u = np.concatenate(parts)
    levels = np.log(squares(u) / rng.chisquare(count, (len(u), len(y)))) / 2
    logs = np.hstack([width * (u - 0.5), levels])
    log_evidence = logsumexp(estimates) - np.log(TEMPERED_RUNS)
    return {"mean": logs.mean(0), "std": logs.std(0), "log_evidence": log_evidence}


class Membrane(Study):
    """Only the means are published, so a result's own deviations measure their error."""

    def errors(self, result: gmki.Result) -> dict[str, float]:
        gaps = abs(result.mean - self.reference["mean"])
        relative = gaps / self.reference["mean"]
        return {
            "median relative error": float(np.median(relative)),
            "means within 10%": float((relative < 0.1).sum()),
            "mean": float((gaps / result.std).max()),
        }


def aristoff_bangerth(folder: Path) -> Study:
    data, whole = read(folder, "aristoff_bangerth")
    forward = simulators.membrane()
    for test in whole["tests"]:
        np.testing.assert_allclose(forward(np.array(test["theta"])), test["z"], rtol=1e-9)
    problem = gmki.Problem(
        gmki.BlackBox(forward),
        data["z_hat"],
        noise_std=0.05,
        prior=gmki.LogNormal(np.full(64, 4), 2),
    )
    return Membrane(problem, list, whole["reference"], None)


STUDIES: dict[str, Callable[[Path], Study]] = {
    **{
        study.__name__: study
        for study in (lotka_volterra, kilpisjarvi, eight_schools, gp_regr, low_dim_gauss_mix)
    },
    "lotka_volterra, log likelihood": functools.partial(lotka_volterra, direct=True),
    "no planet": functools.partial(planets, count=0),
    "one planet": functools.partial(planets, count=1),
    "two planets": functools.partial(planets, count=2),
    "one planet, broad prior": functools.partial(planets, count=1, broad=True),
    **{study.__name__: study for study in (gp_pois_regr, boehm)},
    **{study.__name__: study for study in (brownian, bball_drive, one_comp)},
    "eight_schools, conditional": functools.partial(eight_schools, conditional=True),
    "brownian, conditional": functools.partial(brownian, conditional=True),
    "low_dim_gauss_mix, ordered": functools.partial(low_dim_gauss_mix, ordered=True),
}
