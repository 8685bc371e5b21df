"""Auto beside other samplers: the runs and the seconds that each needs to be right, on one core.

A peer's effort is raised until two of three seeds are right, or it would pass the cap on runs.
Its trials are kept in out/samplers/, as they take long.
"""

import argparse
import json
import time
from pathlib import Path
from typing import NamedTuple

import numpy as np

import gmki_jax as gmki
from gmki_jax.reporting.plots import subplots

from .measuring.report import OUT, Table, in_parallel
from .peers.samplers import N_DRAWS, PEERS, OutOfRuns, Target
from .problems import cases, real

PROBLEMS = ("four modes", "banana, noise 0.1", "lotka_volterra", "one planet", "brownian")
EFFORTS, CAP = (1 / 16, 1 / 4, 1.0, 4.0, 16.0), 1_000_000
SEEDS, MAJORITY = 3, 2
# With more parameters than this the least effort seldom has enough particles, and can stall. It is
# then tried only if the next is right.
MOST_FOR_LEAST_EFFORT = 2
# PyVBMC stops by a rule of its own, and is meant for so many parameters at most.
MOST_FOR_PYVBMC = 10


class Trial(NamedTuple):
    effort: float
    runs: int
    seconds: float
    errors: dict[str, float] | None  # None if it met the cap

    @property
    def is_right(self) -> bool:
        return self.errors is not None and not cases.is_wrong(self.errors)


def study(name: str, folder: Path) -> real.Study:
    if name in real.STUDIES:
        return real.STUDIES[name](folder)
    case = (cases.PAPER | cases.HARD)[name]()
    moments = {"mean": case.grid.mean, "std": case.grid.std}
    return real.Study(case.problem, lambda draws: [draws], moments, case.log_evidence)


def _errors(known: real.Study, draws: real.Draws, log_evidence: float | None) -> dict[str, float]:
    found = {} if log_evidence is None else {"evidence": abs(log_evidence - known.log_evidence)}
    return known.moment_errors(draws) | found


def _ours(known: real.Study, seed: int) -> Trial:
    start = time.perf_counter()
    result = gmki.solve(known.problem, seed=seed, progress=False)
    seconds = time.perf_counter() - start
    errors = _errors(known, result.sample(N_DRAWS), result.log_evidence or np.inf)
    return Trial(1.0, result.n_evaluations, seconds, errors)


def _theirs(known: real.Study, sampler: str, effort: float, seed: int) -> Trial:
    target, start = Target(known.problem, CAP), time.perf_counter()
    try:
        points, weights, log_evidence = PEERS[sampler](target, seed, effort)
    except OutOfRuns:
        return Trial(effort, CAP, time.perf_counter() - start, None)
    seconds, shares = (
        time.perf_counter() - start,
        None if weights is None else weights / sum(weights),
    )
    chosen = np.random.default_rng(0).choice(points, N_DRAWS, p=shares)
    draws = target.space.named(np.asarray(target.values(chosen)))
    return Trial(effort, target.runs, seconds, _errors(known, draws, log_evidence))


def _kept(known: real.Study, name: str, sampler: str, effort: float, seed: int) -> Trial:
    path = OUT / "samplers" / f"{name}-{sampler}-{effort:g}-{seed}.json"
    if not path.exists():
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(json.dumps(_theirs(known, sampler, effort, seed), default=float))
    return Trial(*json.loads(path.read_text()))


def _decided(known: real.Study, name: str, sampler: str, effort: float) -> list[Trial]:
    """Seeds until most are right or most are wrong, or a full effort meets the cap."""
    trials: list[Trial] = []
    while max(right := sum(t.is_right for t in trials), len(trials) - right) < MAJORITY:
        trials.append(_kept(known, name, sampler, effort, len(trials)))
        # Too few particles can take more runs than the default does.
        if trials[-1].errors is None and effort >= 1:
            break
    return trials


def _mostly_right(trials: list[Trial]) -> bool:
    return sum(t.is_right for t in trials) >= MAJORITY


def needed(name: str, folder: Path, sampler: str) -> list[Trial]:
    """The trials at the least effort that is right, or else at the most within the cap."""
    known, ended = study(name, folder), []
    if sampler == "auto":
        return [_ours(known, seed) for seed in range(SEEDS)]
    dim = known.problem.statement.space.dim
    if sampler == "pyvbmc":
        return _decided(known, name, sampler, 1.0) if dim <= MOST_FOR_PYVBMC else []
    for effort in EFFORTS[dim > MOST_FOR_LEAST_EFFORT :]:
        if _mostly_right(trials := _decided(known, name, sampler, effort)):
            least = _decided(known, name, sampler, EFFORTS[0]) if effort == EFFORTS[1] else []
            return least if _mostly_right(least) else trials
        if trials[-1].errors is None and effort >= 1:
            return ended or trials
        ended = trials if all(t.errors for t in trials) else ended
    return ended


class Outcome(NamedTuple):
    is_right: bool
    runs: float
    seconds: float
    error: float  # the worst of a mean, a deviation and the log evidence

    @classmethod
    def of(cls, trials: list[Trial]) -> "Outcome":
        """The medians."""
        worst = [np.inf if t.errors is None else max(t.errors.values()) for t in trials]
        figures = np.median([(t.runs, t.seconds, e) for t, e in zip(trials, worst)], axis=0)
        return cls(_mostly_right(trials), *figures)


def _beside_the_best(ours: Outcome, peers: dict[str, Outcome]) -> dict[str, str]:
    right, row = {name: found for name, found in peers.items() if found.is_right}, {}
    for cost in ("runs", "seconds"):
        best = min(right, key=lambda name: getattr(right[name], cost), default=None)
        row[f"our {cost}, over the best peer's"] = (
            "no peer is right"
            if best is None
            else f"{getattr(ours, cost) / getattr(right[best], cost):.2g} ({best})"
        )
    return row


def _draw(outcomes: dict[str, dict[str, Outcome]]) -> None:
    figure, axes = subplots(1, len(outcomes), (2.4, 3.0), sharex=True, sharey=True)
    for (name, found), ax in zip(outcomes.items(), axes[0]):
        for sampler, one in found.items():
            i = ["auto", *PEERS].index(sampler)
            colours = {"edgecolors": f"C{i}", "facecolors": f"C{i}" if one.is_right else "none"}
            ax.scatter(one.runs, one.seconds, 36, marker="os^vDPX"[i], label=sampler, **colours)
        ax.set(title=name, xlabel="forward runs", xscale="log", yscale="log")
    axes[0, 0].set_ylabel("seconds")
    legend = axes[0, 0].get_legend_handles_labels()
    figure.legend(*legend, loc="outside right center", frameon=False)
    figure.savefig(OUT / "samplers.png", dpi=90)


def main(folder: Path, names: list[str], samplers: list[str]) -> None:
    table, jobs = Table("samplers"), [(n, folder, s) for n in names for s in ("auto", *samplers)]
    outcomes: dict[str, dict[str, Outcome]] = {name: {} for name in names}
    for (name, _, sampler), trials in zip(jobs, in_parallel(needed, jobs)):
        if trials:
            found = outcomes[name][sampler] = Outcome.of(trials)
            table.add(
                {
                    "problem": name,
                    "sampler": sampler,
                    "effort": f"{trials[0].effort:g}",
                    "right": f"{sum(t.is_right for t in trials)} of {len(trials)}",
                    "forward runs": f"{found.runs:,.0f}",
                    "seconds": f"{found.seconds:.1f}",
                    "worst error": f"{found.error:.2g}",
                }
            )
    for name, found in outcomes.items():
        peers = {sampler: one for sampler, one in found.items() if sampler != "auto"}
        table.add({"problem": name} | _beside_the_best(found["auto"], peers))
    _draw(outcomes)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="of the outside problems")
    parser.add_argument("--samplers", nargs="+", choices=list(PEERS), default=list(PEERS))
    parser.add_argument("--problems", nargs="+", choices=PROBLEMS, default=list(PROBLEMS))
    args = parser.parse_args()
    main(args.folder, args.problems, args.samplers)
