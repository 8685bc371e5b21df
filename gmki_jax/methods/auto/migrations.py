"""Auto's saved states of earlier releases, brought step by step into today's records."""

from typing import Any

from ...storage import Record, records_in, records_named
from .stage import Kind, Status

# From version 4 to 5: each class's new name, and those of its fields.
RENAMED: dict[str, tuple[str, dict[str, str]]] = {
    "Answer": ("Estimate", {}),
    "Search": ("Search", {"chart": "basins"}),
    "Chart": ("Basins", {"roughness": "model_noise", "walkers": "descents", "trails": "paths"}),
    "Walker": ("Descent", {"stride": "last_step", "trail": "history"}),
    "Stride": ("LastStep", {}),
    "Chord": ("Segment", {}),
    "Roughness": ("ModelNoise", {}),
    "Trails": ("Paths", {}),
    "Emulation": (
        "Emulation",
        {"answer": "estimate", "patches": "regions", "inspection": "validation"},
    ),
    "Patch": ("KrigingRegion", {}),
    "Inspection": ("Validation", {"outposts": "candidates"}),
    "Outposts": ("Candidates", {}),
}
# The fields that version 7 no longer has.
REMOVED = {
    "AutoState": ["lessons", "reserve"],
    "Search": ["n_stencils", "n_holed"],
    "Descent": ["bends"],
    "Emulation": [
        "convergence",
        "own_distance",
        "n_full_rounds",
        "n_splits",
        "n_misses",
        "n_unsettled",
    ],
}


def _taken(fields: dict[str, Any], name: str, *same: str, **renamed: str) -> Record:
    """A record of the fields that it takes out of another's, as far as that has them."""
    names = {field: field for field in same} | renamed
    return Record(name, {new: fields.pop(old) for new, old in names.items() if old in fields})


def _to_2(state: Record) -> None:
    """The chart moved out of the search, and `caveat` became a fault."""
    search = state["search"].fields
    kept = ("roughness", "finite_moments", "walkers", "minima", "lost", "lost_starts", "trails")
    search["chart"] = _taken(search, "Chart", *kept, "joined", "worth", "n_surveyed", "revision")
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
    """The search keeps its own allowance."""
    state["search"].fields["allowance"] = state.fields.pop("allowance", 0)


def _to_5(state: Record) -> None:
    """Records took the field's own names."""
    for record in list(records_in(state)):
        record.name, names = RENAMED.get(record.name, (record.name, {}))
        record.fields = {names.get(name, name): value for name, value in record.fields.items()}
    search = state["search"].fields
    search.pop("shape", None)
    search["task"] = "hill-valley" if search["task"] == "chords" else search["task"]
    probes = {"n_done": "n_probes", "n_lines": "probe_lines", "at_a_minimum": "probed_a_minimum"}
    search["noise_probes"] = _taken(search, "NoiseProbes", fit="probed", **probes)
    tests = _taken(search, "HillValleyTests", segments="chords_run", n_out="n_chords_out")
    search["hill_valley"] = tests


def _to_7(state: Record) -> None:
    """The chains start again, from the search and the archive. Their answer stands until then.

    A warm start's hits no longer count.
    """
    for record in list(records_in(state)):
        if "convergence" in record.fields:
            record.fields |= record["convergence"].fields
        for name in REMOVED.get(record.name, ()):
            record.fields.pop(name, None)
    stage, search = state.fields.pop("stage"), state["search"]
    if state.fields.pop("old_shape", None) is not None:
        search["basins"].fields["worth"] = [0] * len(search["basins"]["worth"])
        for known in records_named("Landmarks", search):
            known.fields["hits"] = 0 * known["hits"]
    if stage is None or stage.name == "Emulation":
        state.fields["kriging"] = stage
        return
    estimate = stage.fields.get("answer") or stage["population"]["estimate"]
    faults = [fault for fault in estimate["faults"] or [] if fault["kind"] in [*Kind]]
    estimate.fields["faults"] = faults or None
    kept = {"estimate": estimate, "exact_draws": stage.fields.get("exact_draws")}
    state.fields["chains"] = Record("Sampler", kept)


STEPS = {2: _to_2, 3: _to_3, 4: _to_4, 5: _to_5, 7: _to_7}


def upgraded(version: int, state: Record, wanted: int) -> Record | None:
    """Fields that a step does not set default to what the earlier version did."""
    # While a warm start was still repeating runs, nothing had been found that could be lost.
    if not 0 < version < wanted or state.fields.pop("transfer", None):
        return None
    for step in sorted(STEPS.keys() & range(version + 1, wanted + 1)):
        STEPS[step](state)
    return state
