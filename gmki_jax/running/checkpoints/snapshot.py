"""A run as one file, and back."""

import os
import zlib
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np

from ... import storage
from ...methods.ensemble import EnsembleGMKI
from ...methods.interface import Caps
from ...reporting.result import Result, describe, details_of, rebuild
from ..failures import Failures
from ..ledger import Ledger, Round
from ..plan import Plan
from ..run import Run
from . import format1, identity
from .journal import Entry

UNFINISHED = "The run is not finished: this is its result so far. Resume it, or wait for it to end."
# The saved misfits of so many runs are computed again, and must agree to this share.
LIKELIHOOD_PROBES, LIKELIHOOD_TOLERANCE = 16, 1e-6
ROUND_FIELDS = ("purpose", "points", "values", "known", "finished", "outputs")
FAILURE_FIELDS = (
    "count",
    "first",
    "latest",
    "barren_rounds",
    "barren_runs",
    "n_raised",
    "n_undefined",
    "first_undefined",
)
LEDGER_FIELDS = (
    "queue",
    "gathered",
    "n_evaluations",
    "n_rounds",
    "lowest_misfit",
    "rounding",
    "inherited",
)


def save(run: Run, path: Path, stopped: str | None) -> str:
    """Write the snapshot. Returns the token that ties journal entries to it."""
    plan, ledger, token = run.plan, run.ledger, os.urandom(8).hex()
    content = {
        "identity": identity.identity_of(plan),
        "settings": plan.describe(),
        # The result holds the archive of runs, and lets `load` open a checkpoint without its
        # problem.
        "result": describe(run.result(stopped)),
        "is_final": ledger.final is not None,
        "round": ledger.round and _fields(ledger.round, ROUND_FIELDS),
        "failures": _fields(ledger.failures, FAILURE_FIELDS),
        "counts": _fields(ledger, LEDGER_FIELDS),
        "state": {
            "method": plan.name,
            "version": plan.strategy.state_version,
            "content": ledger.state,
        },
        "token": token,
    }
    storage.write(path, "checkpoint", content)
    return token


def _fields(record: Any, names: tuple[str, ...]) -> dict[str, Any]:
    return {name: getattr(record, name) for name in names}


def read(path: Path) -> storage.Saved:
    saved = storage.read(path)
    if saved.kind != "checkpoint":
        raise ValueError(
            f"{path} is a saved {saved.kind}, not a checkpoint. Open it with gmki_jax.load."
        )
    return saved


def restore(plan: Plan, path: Path, saved: storage.Saved, journal: Iterable[Entry]) -> Run:
    """The run, brought to where the saved one had got."""
    content = saved.content
    result = rebuild(saved.version, content["result"])
    with plan.algebra():
        difference = identity.difference(
            plan, content, details_of(result).space
        ) or _other_likelihood(plan, result)
        if difference is not None:
            raise ValueError(
                f"The checkpoint {path} belongs to a run with another {difference}. It was left "
                "untouched: repeat the call that made it, or choose another path. In Python, you "
                "can also pass it as reuse= to keep its runs."
            )
        if saved.version == 1:
            plan.use(plan.method)
            return format1.migrated(plan, content, result, journal)
        caps, wanted = plan.caps, plan.chosen
        _follow(plan, content)
        run = _run(plan, content, result)
    _replay(run, content["token"], journal)
    plan.caps, run.ledger.cut_off_by = caps, None
    run = Run(plan, run.ledger)
    plan.use(plan.chosen)
    if wanted is plan.method and wanted != plan.chosen and caps.seconds is None:
        # The caps now pay for the method that had handed the problem over.
        run.ledger.inherited = result.mixture
        run.hand_over(wanted, details_of(result).landmarks)
    return run


def _follow(plan: Plan, content: dict[str, Any]) -> None:
    """Plan as the saved run did, so that the rounds in its journal open again as they were."""
    settings, asked = content["settings"], type(plan.method).__name__
    # Before format 6 there was no cap on rounds, and no method handed over.
    rounds, workers = settings.get("max_rounds"), settings.get("workers", 1)
    plan.caps = Caps(settings["max_evaluations"], rounds, workers=workers)
    plan.use(plan.method if content["state"].get("method", asked) == asked else EnsembleGMKI())


def _replay(run: Run, token: str, journal: Iterable[Entry]) -> None:
    for entry in journal:
        if not entry.token.startswith(token):
            continue
        # Rounds since the snapshot open again as they did, unless the machine has changed.
        if run.ledger.round is None or run.ledger.round.finished.all():
            run.pending()
        if run.ledger.round is None or entry.token != round_tag(token, run):
            break
        run.record(entry.runs, entry.rows, entry.error or None)


def _other_likelihood(plan: Plan, result: Result) -> str | None:
    archive = details_of(result).archive
    runs = (
        archive.first_kept
        + np.flatnonzero(np.isfinite(archive.misfits[archive.kept]))[-LIKELIHOOD_PROBES:]
    )
    if archive.layout is None or not len(runs):
        return None
    own, saved = plan.statement.layout, archive.layout
    # A black box shows its extra outputs only when it runs. The data's shapes have been compared.
    if own is not None and plan.statement.is_traceable and own.shapes != saved.shapes:
        return "problem (its model's outputs have another shape)"
    found = plan.statement.likelihood(archive.layout).misfits(
        archive.outputs(runs), archive.points[runs]
    )
    same = np.allclose(found, archive.misfits[runs], LIKELIHOOD_TOLERANCE, LIKELIHOOD_TOLERANCE)
    return None if same else "problem (its likelihood differs)"


def _run(plan: Plan, content: dict[str, Any], result: Result) -> Run:
    details, strategy, state = details_of(result), plan.strategy, content["state"]
    archive = details.archive.frozen(plan.statement.space)
    # The problem's own layout knows its units, which a file keeps only as text.
    data = plan.statement.data
    if archive.layout is not None and data is not None and archive.layout.n_extra:
        archive.layout = data.layout.extended(archive.layout.parts)
    elif archive.layout is not None and data is not None:
        archive.layout = data.layout.with_parts(list(archive.layout.parts))
    ledger = Ledger(
        None, archive, details.course, Failures(**content["failures"]), **content["counts"]
    )
    ledger.round = content["round"] and Round(**content["round"])
    end = len(archive)
    for part in reversed(ledger.gathered):
        # Before format 4 a part did not list its runs, which are the latest.
        part[3:] = part[3:] or [np.arange(end - len(part[0]), end)]
        end -= len(part[0])
    version, saved = state["version"], state["content"]
    # A finished answer stands, also where the stage that gave it is gone.
    if content["is_final"] or (result.reliable and version != strategy.state_version):
        ledger.final = result
    elif version == strategy.state_version or (saved := strategy.upgraded(version, saved)):
        ledger.state = storage.revive(saved, strategy.records)
    else:
        # Another release's working state.
        ledger.inherited = result.mixture
        Run(plan, ledger).hand_over(plan.chosen, details.landmarks)
    return Run(plan, ledger)


def round_tag(token: str, run: Run) -> str:
    """Names the open round."""
    assert run.ledger.round is not None
    return f"{token} {run.ledger.n_rounds} {zlib.crc32(run.ledger.round.values.tobytes())}"
