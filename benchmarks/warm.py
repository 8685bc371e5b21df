"""Warm starts: from a coarse model that is close, and from ones that are made to mislead."""

import argparse
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

import gmki_jax as gmki

from .measuring.report import Table, in_parallel, spread
from .problems import cases
from .problems.traps import Crowded, Trap

Model = Callable[[Any], list]


def _one_mode(place: float) -> Model:
    """The same as `_two_modes` around one of them, and with no way back to the data elsewhere."""
    return lambda t: [np.sign(t[0]) * t[0] ** 2 / place**2, t[1]]


def _two_modes(place: float, bias: float = 0.0) -> Model:
    return lambda t: [t[0] ** 2 / place**2 + bias, t[1] + bias]


def _with_a_dip(place: float, depth: float) -> Model:
    """A wide mode at zero, and with a `depth` of 1 a narrow one."""
    dip = lambda x: depth * np.exp(-(((x - place) / 0.15) ** 2))
    return lambda t: [1 + 0.4 * t[0] * (1 - dip(t[0])), t[1]]


# The coarse model and the fine, for a mode's place.
PAIRS: dict[str, Callable[[float], tuple[Model, Model]]] = {
    "close": lambda a: (_two_modes(a, 0.03), _two_modes(a)),
    "biased by 8 deviations": lambda a: (_two_modes(a, 0.8), _two_modes(a)),
    "lacks a mode": lambda a: (_one_mode(a), _two_modes(a)),
    "has a mode too many": lambda a: (_two_modes(a), _one_mode(a)),
    "lacks a narrow mode, and is the same elsewhere": lambda a: (
        _with_a_dip(a, 0),
        _with_a_dip(a, 1),
    ),
}


def pair(name: str, rng: np.random.Generator, crowded: bool = False) -> tuple[Any, Any]:
    """The coarse case and the fine."""
    coarse, fine = (Trap(model, [1, 0], 0.1) for model in PAIRS[name](rng.uniform(0.8, 1.5)))
    return (Crowded(coarse), Crowded(fine)) if crowded else (coarse, fine)


def _trial(name: str, crowded: bool, seed: int) -> tuple[float, bool, bool]:
    coarse, fine = pair(name, np.random.default_rng(seed), crowded)
    earlier = gmki.solve(coarse.problem, seed=seed, progress=False)
    result = gmki.solve(fine.problem, seed=seed, warm_start=earlier, progress=False)
    share = result.n_evaluations / earlier.n_evaluations
    return share, result.reliable, cases.is_wrong(fine.errors(result))


def traps(table: Table, crowded: bool, seeds: int) -> None:
    found = in_parallel(_trial, [(name, crowded, seed) for name in PAIRS for seed in range(seeds)])
    for name in PAIRS:
        shares, reliable, wrong = np.array([next(found) for _ in range(seeds)]).T
        table.add(
            {
                "the coarse model": name,
                "runs, as a share of its own": spread(shares, ".0%"),
                "right and reliable": f"{reliable @ (1 - wrong):.0f} of {seeds}",
                "reliable and wrong": int(reliable @ wrong),
            }
        )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=["traps", "crowds"])
    parser.add_argument("--seeds", type=int, default=5)
    args = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    results = Table(f"warm-{args.part}")
    traps(results, args.part == "crowds", args.seeds)
