"""NIST's StRD nonlinear regressions as Bayesian problems, with references from SciPy and emcee."""

import dataclasses
import itertools
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from numpy import arctan, cos, exp, pi, sin
from scipy.optimize import least_squares
from scipy.special import softmax

import gmki_jax as gmki


def _cycle(x: Any, period: Any, a: Any, b: Any) -> Any:
    return a * cos(2 * pi * x / period) + b * sin(2 * pi * x / period)


def _bump(x: Any, height: Any, centre: Any, width: Any) -> Any:
    return height * exp(-(((x - centre) / width) ** 2))


MODELS: dict[str, Callable[..., Any]] = {
    "Chwirut1": lambda b, x: exp(-b[0] * x) / (b[1] + b[2] * x),
    "DanWood": lambda b, x: b[0] * x ** b[1],
    "ENSO": lambda b, x: b[0] + _cycle(x, 12, *b[1:3]) + _cycle(x, *b[3:6]) + _cycle(x, *b[6:9]),
    "Eckerle4": lambda b, x: _bump(x, b[0] / b[1], b[2], 2**0.5 * b[1]),
    "Gauss1": lambda b, x: b[0] * exp(-b[1] * x) + _bump(x, *b[2:5]) + _bump(x, *b[5:8]),
    "Hahn1": lambda b, x: (
        (b[0] + x * (b[1] + x * (b[2] + x * b[3]))) / (1 + x * (b[4] + x * (b[5] + x * b[6])))
    ),
    "Lanczos3": lambda b, x: b[0] * exp(-b[1] * x) + b[2] * exp(-b[3] * x) + b[4] * exp(-b[5] * x),
    "MGH10": lambda b, x: b[0] * exp(b[1] / (x + b[2])),
    "Misra1a": lambda b, x: b[0] * (1 - exp(-b[1] * x)),
    "Misra1c": lambda b, x: b[0] * (1 - (1 + 2 * b[1] * x) ** -0.5),
    "Nelson": lambda b, x1, x2: b[0] - b[1] * x1 * exp(-b[2] * x2),
    "Rat43": lambda b, x: b[0] / (1 + exp(b[1] - b[2] * x)) ** (1 / b[3]),
    "Roszman1": lambda b, x: b[0] - b[1] * x - arctan(b[2] / (x - b[3])) / pi,
}


# Relabellings and sign changes that leave a model as it is. Each image of a mode is a mode.
SYMMETRIES: dict[str, list[tuple[list[int], Any]]] = {
    "Lanczos3": [
        ([2 * i + j for i in order for j in (0, 1)], 1)
        for order in itertools.permutations(range(3))
    ],
    "Gauss1": [
        (order, [1, 1, 1, 1, first, 1, 1, second])
        for order in ([0, 1, 2, 3, 4, 5, 6, 7], [0, 1, 5, 6, 7, 2, 3, 4])
        for first, second in itertools.product((1, -1), repeat=2)
    ],
}
# emcee does not reach the ends of a ridge this thin, so it is cut along this parameter.
ALONG_RIDGE = {"Lanczos3": 1}


@dataclasses.dataclass
class Regression:
    name: str
    y: np.ndarray
    x: np.ndarray
    noise: float
    certified: np.ndarray
    mean: np.ndarray  # of the prior
    std: np.ndarray

    @classmethod
    def read(cls, path: Path) -> "Regression":
        """The noise is the residual deviation; the prior's mean is "Start 2", its deviation half of
        that.
        """
        text = path.read_text()
        start, certified = np.array(
            re.findall(r"^\s*b\d+ *= *\S+ +(\S+) +(\S+)", text, re.MULTILINE), float
        ).T
        y, *x = np.loadtxt(path, skiprows=60).T
        noise = float(re.findall(r"Residual Standard Deviation: *(\S+)", text)[0])
        return cls(
            path.stem,
            np.log(y) if path.stem == "Nelson" else y,
            np.array(x),
            noise,
            certified,
            start,
            abs(start) / 2,
        )

    def predict(self, b: np.ndarray) -> np.ndarray:
        with np.errstate(all="ignore"):
            return MODELS[self.name](b.T[..., None], *self.x)

    def problem(self) -> gmki.Problem:
        forward = gmki.BlackBox(self.predict, batched=True)
        return gmki.Problem(
            forward, self.y, noise_std=self.noise, prior=gmki.Normal(self.mean, self.std)
        )

    def residual(self, z: np.ndarray) -> np.ndarray:
        """Whitened, at standardised parameters (..., d)."""
        with np.errstate(all="ignore"):
            r = (self.predict(self.mean + self.std * z) - self.y) / self.noise
        return np.concatenate([np.clip(np.nan_to_num(r, nan=1e30), -1e30, 1e30), z], axis=-1)

    def misfit(self, b: np.ndarray) -> np.ndarray:
        return (self.residual((b - self.mean) / self.std) ** 2).sum(-1) / 2

    def minima(self, n_starts: int = 150) -> list[Any]:
        """SciPy's distinct minima within 12 of the best, from the certified values and from the
        prior.
        """
        rng = np.random.default_rng(0)
        starts = [
            (self.certified - self.mean) / self.std,
            *rng.standard_normal((n_starts, len(self.mean))),
        ]
        fits = sorted(
            (least_squares(self.residual, z, method="lm", max_nfev=4000) for z in starts),
            key=lambda f: f.cost,
        )
        kept: list[Any] = []
        for fit in fits:
            if (
                fit.success
                and fit.cost < fits[0].cost + 12
                and all(np.linalg.norm(k.jac @ (fit.x - k.x)) > 2 for k in kept)
            ):
                kept.append(fit)
        return kept

    def _chains(self, minima: list[Any], n_steps: int) -> tuple[np.ndarray, np.ndarray]:
        """Standardised draws by emcee around each minimum, weighted by its Laplace mass."""
        import emcee

        rng, chains, log_masses = np.random.default_rng(0), [], []
        for fit in minima:
            upper = np.linalg.qr(fit.jac, mode="r")
            log_masses.append(-fit.cost - np.log(abs(np.diag(upper))).sum())
            start = fit.x + 0.05 * np.linalg.solve(upper, rng.standard_normal((len(fit.x), 64))).T
            sampler = emcee.EnsembleSampler(
                64, len(fit.x), lambda z: -(self.residual(z) ** 2).sum(1) / 2, vectorize=True
            )
            state = emcee.State(start, random_state=np.random.RandomState(0).get_state())
            sampler.run_mcmc(state, n_steps, skip_initial_state_check=True)
            chains.append(sampler.get_chain(discard=n_steps // 3, thin=10, flat=True))
        weights = np.repeat(np.exp(log_masses - np.max(log_masses)), len(chains[0]))
        return np.concatenate(chains), weights

    def _slices(self, best: Any, j: int, count: int = 400) -> tuple[np.ndarray, np.ndarray]:
        """The same by importance sampling across a ridge, at a row of values of parameter j."""
        rng, draws, log_weights = np.random.default_rng(0), [], []
        width = np.linalg.norm(np.linalg.pinv(best.jac)[j])
        for side in (-1, 1):
            rest = np.delete(best.x, j)
            for value in best.x[j] + side * width * np.arange(0.025, 6, 0.05):
                within = lambda z, value=value: self.residual(np.insert(z, j, value, axis=-1))
                fit = least_squares(within, rest, method="lm")
                rest, upper = fit.x, np.linalg.qr(fit.jac, mode="r")
                normal = rng.standard_normal((count, len(rest)))
                z = rest + np.linalg.solve(upper, normal.T).T
                squares = (normal**2).sum(1) - (within(z) ** 2).sum(1)
                log_weights.append(squares / 2 - np.log(abs(np.diag(upper))).sum())
                draws.append(np.insert(z, j, value, axis=1))
        weights = softmax(np.concatenate(log_weights))
        assert weights @ weights < 1e-3, "The slices are too far from Gaussian."
        return np.concatenate(draws), weights

    def moments(self, minima: list[Any]) -> tuple[np.ndarray, np.ndarray]:
        """The posterior's means and deviations. Where the model has symmetries, they are those of
        the best mode and its images, weighted by the prior.
        """
        if self.name in ALONG_RIDGE:
            z, weights = self._slices(minima[0], ALONG_RIDGE[self.name])
        else:
            z, weights = self._chains(minima[: 1 if self.name in SYMMETRIES else 3], 12_000)
        draws = self.mean + self.std * z
        if self.name in SYMMETRIES:
            images = [draws[:, order] * signs for order, signs in SYMMETRIES[self.name]]
            log_priors = [-(((image - self.mean) / self.std) ** 2).sum(1) / 2 for image in images]
            weights = np.concatenate(weights * np.exp(log_priors - log_priors[0]))
            draws = np.concatenate(images)
        mean = np.average(draws, 0, weights)
        return mean, np.sqrt(np.average((draws - mean) ** 2, 0, weights))

    def reference(self, cache: Path) -> np.ndarray:
        """The best minimum, the means and the deviations. They take a while, so they are kept in
        `cache`.
        """
        if not cache.exists():
            minima = self.minima()
            np.save(cache, [self.mean + self.std * minima[0].x, *self.moments(minima)])
        return np.load(cache)
