"""Auto's saved states of earlier releases, brought step by step into today's records."""

import dataclasses

from ...storage import Record, records_named
from .chains.boost import Boost
from .chart import Chart
from .stage import Kind, Status


def _to_2(state: Record) -> None:
    """The chart moved out of the search, and `caveat` became a fault."""
    search = state["search"].fields
    charted = {field.name: search.pop(field.name) for field in dataclasses.fields(Chart)}
    search["chart"] = Record("Chart", charted)
    for answer in records_named("Answer", state):
        if answer.fields.pop("caveat", ""):
            answer.fields["faults"] = ["the emulator errs too much to rule out tails"]


def _to_3(state: Record) -> None:
    """Faults got types, and the chains took the place of the quadratics and of refits on true runs.

    A run in one of those keeps its search, and its answer until the chains have one. They learn
    from its runs, which are in the archive.
    """
    search, stage = state["search"].fields, state["stage"]
    # A survey used to begin with all of the guesses.
    search["n_guesses_out"] = len(search["guesses"])
    if stage is None:
        return
    answer = stage["answer"].fields
    answer.pop("advice", None)
    if stage.name == "Emulation":
        ends = {
            Status.PASSED: stage.fields.pop("finished"),
            Status.GAVE_UP: stage.fields.pop("gave_up"),
        }
        stage.fields["status"] = next((end for end in ends if ends[end]), Status.RUNNING)
    else:
        answer["faults"] = answer["faults"] or None
        state.fields["stage"] = Record("Sampler", {"answer": stage["answer"]})
    for record in (*records_named("Answer", state), *records_named("Inspection", state)):
        texts = record["faults"]
        record.fields["faults"] = texts and [
            Record("Fault", {"kind": Kind.EARLIER, "subject": text}) for text in texts
        ]


def _to_4(state: Record) -> None:
    """Regions got a boost, and the search keeps its own allowance and the answer's shape."""
    search, stage = state["search"].fields, state["stage"]
    search["allowance"] = state.fields.pop("allowance", 0)
    if stage is not None and stage["answer"]["faults"] == []:
        search["shape"] = stage["answer"]["mixture"]
    for region in records_named("Region", state):
        region.fields["boost"] = Boost.flat(region["chains"]["points"].shape[1])


STEPS = {2: _to_2, 3: _to_3, 4: _to_4}


def upgraded(version: int, state: Record, wanted: int) -> Record | None:
    """Fields that a step does not set default to what the earlier version did."""
    later = range(version + 1, wanted + 1)
    if not later or not all(step in STEPS for step in later):
        return None
    for step in later:
        STEPS[step](state)
    return state
