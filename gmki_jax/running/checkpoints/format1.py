"""Going on from a checkpoint of format 1, which held a method's state and no archive of runs."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from ...methods.flow_driver import FlowProgress, Iteration
from ...methods.flow_state import Info, State
from ...methods.interface import Landmarks
from ...model.archive import Archive
from ...reporting.result import Result, details_of
from ...storage import Record, revive
from ..failures import Failures
from ..ledger import Ledger, Purpose, Round
from ..plan import Plan
from ..run import Run
from .journal import Entry

# Format 1 boiled a round down in blocks of about this many numbers, as each was complete.
BLOCK_SIZE = 2**22
# Its Auto ended after so many checks, or with fewer runs left than these, checked or not.
MOST_CHECKS, CHECKS_IF_ROUGH, FEWEST_FOR_A_REFIT, FEWEST_FOR_A_CHECK = 14, 4, 200, 30


def migrated(plan: Plan, content: dict[str, Any], result: Result, journal: Iterable[Entry]) -> Run:
    old, space, data = content["ledger"], plan.statement.space, plan.statement.data
    assert data is not None
    failures = Failures(
        old["n_failed"], old["first_failure"], None, old["barren_rounds"], old["barren_runs"]
    )
    ledger = Ledger(None, Archive(space, data.layout), details_of(result).course, failures)
    ledger.n_evaluations, ledger.n_rounds = old["n_evaluations"], result.n_rounds
    ledger.lowest_misfit, is_auto = old["best_data_misfit"], old["state"].name == "AutoProgress"
    if is_auto:
        ledger.state = plan.strategy.start(plan.key, None, _minima(old["state"]["search"]))
        ledger.inherited = result.mixture
    else:
        state, _, info, previous = revive(list(old["state"].fields.values()), (State, Info))
        ledger.state = FlowProgress(state, None, info, previous)
    if old["round"] is None:
        had_ended = (
            _auto_had_ended(plan, content, result)
            if is_auto
            else ledger.state.state.iteration >= content["settings"]["method"]["n_iterations"]
        )
        ledger.final = result if had_ended else None
        return Run(plan, ledger)

    def widened(rows: np.ndarray) -> np.ndarray:
        """Format 1 kept only the unmasked outputs."""
        full = np.full((len(rows), data.layout.size), np.nan)
        full[:, data.indices] = rows[:, : data.size]
        return np.hstack([full, rows[:, data.size :]])

    points, finished = old["round"]["points"], old["round"]["finished"]
    size, width = points.shape[1], data.size + plan.n_derivatives
    rows, span = (
        np.full((len(finished), width), np.nan),
        size * max(1, BLOCK_SIZE // (size * width)),
    )
    is_open = ~finished
    for block, waiting in old["round"]["waiting"].items():
        where = slice(int(block) * span, int(block) * span + len(waiting))
        rows[where], is_open[where] = waiting, True
    flat = points.reshape(-1, space.dim)[is_open]
    values, purpose = (
        space.values(flat, plan.dtype).astype(float),
        Purpose.ARCHIVE if is_auto else Purpose.METHOD,
    )
    ledger.round = Round(
        purpose, flat, values, np.full(len(flat), -1), finished[is_open], widened(rows[is_open])
    )
    if not is_auto:
        asked = np.flatnonzero(is_open[::size]).tolist()
        seen = [
            None if k in asked else _observed(plan, r)
            for k, r in enumerate(old["round"]["residuals"])
        ]
        ledger.state.iteration = Iteration(
            revive(old["state"]["proposed"], (State,)), points, seen, asked
        )
    run = Run(plan, ledger)
    for entry in journal:
        if entry.token == content["token"]:
            run.record(np.cumsum(is_open)[entry.runs] - 1, widened(entry.rows), entry.error or None)
    return run


def _observed(plan: Plan, residuals: np.ndarray) -> np.ndarray:
    if not plan.n_derivatives:
        return residuals
    whitened, derivatives = np.split(residuals, [-plan.n_derivatives], axis=1)
    return np.column_stack([(whitened**2).sum(1) / 2, derivatives])


def _minima(search: Record) -> Landmarks | None:
    """The minima with their hits, and the walkers under way, each as one start."""
    places = [(minimum["fit"]["point"], minimum["hits"]) for minimum in search["minima"]]
    places += [((walker["fit"] or walker)["point"], 1) for walker in search["walkers"]]
    return Landmarks(*map(np.array, zip(*places))) if places else None


def _auto_had_ended(plan: Plan, content: dict[str, Any], result: Result) -> bool:
    state, budget = content["ledger"]["state"], content["settings"]["max_evaluations"]
    if result.reliable or plan.budget != budget:
        return result.reliable or (plan.budget is not None and plan.budget <= result.n_evaluations)
    left = (budget or max(20_000, 300 * plan.statement.space.dim)) - result.n_evaluations
    reports = state["reports"]
    if not state["checked"]:
        return left < FEWEST_FOR_A_CHECK
    is_rough = reports[-1]["distance"] < 1.5 * state["search"]["roughness"]["size"]
    enough = len(reports) >= (CHECKS_IF_ROUGH if is_rough else MOST_CHECKS)
    return (
        enough
        or not reports[-1]["faults"]
        or state["gmki"] is not None
        or left < FEWEST_FOR_A_REFIT
    )
