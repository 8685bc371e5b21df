"""Auto's saved states of earlier releases, brought step by step into today's records."""

import dataclasses

from ...storage import Record, records_named
from .chart import Chart
from .trial import UNSEEN_TAILS


def _to_2(state: Record) -> None:
    """The chart moved out of the search, and `caveat` became a fault."""
    search = state["search"].fields
    charted = {field.name: search.pop(field.name) for field in dataclasses.fields(Chart)}
    search["chart"] = Record("Chart", charted)
    for answer in records_named("Answer", state):
        if answer.fields.pop("caveat", ""):
            answer.fields["faults"] = [UNSEEN_TAILS]


def _to_3(state: Record) -> None:
    """A survey notes how many of its points are guesses. They used to come first, all of them."""
    search = state["search"].fields
    search["n_guesses_out"] = len(search["guesses"])


STEPS = {2: _to_2, 3: _to_3}


def upgraded(version: int, state: Record, wanted: int) -> Record | None:
    """Fields that a step does not set default to what the earlier version did."""
    later = range(version + 1, wanted + 1)
    if not later or not all(step in STEPS for step in later):
        return None
    for step in later:
        STEPS[step](state)
    return state
