"""Auto's saved states of earlier releases, brought step by step into today's records."""

from typing import Any

from ...storage import Record, records_in, records_named
from .chains.boost import Boost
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
    "Region": ("Region", {"out": "pending"}),
    "Out": ("PendingMoves", {}),
    "Schooling": ("Adaptation", {}),
    "Sampling": ("SamplePlan", {"rays": "probes"}),
    "Rays": ("TailProbes", {}),
    "Averaging": ("KalmanStart", {}),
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
    """Regions got a boost, and the search keeps its own allowance."""
    state["search"].fields["allowance"] = state.fields.pop("allowance", 0)
    for region in records_named("Region", state):
        region.fields["boost"] = Boost.flat(region["chains"]["points"].shape[1])


def _to_5(state: Record) -> None:
    """Records took the field's own names, and each phase got a state of its own."""
    for record in list(records_in(state)):
        record.name, names = RENAMED.get(record.name, (record.name, {}))
        record.fields = {names.get(name, name): value for name, value in record.fields.items()}
    search, stage = state["search"].fields, state["stage"]
    search.pop("shape", None)
    search["task"] = "hill-valley" if search["task"] == "chords" else search["task"]
    probes = {"n_done": "n_probes", "n_lines": "probe_lines", "at_a_minimum": "probed_a_minimum"}
    search["noise_probes"] = _taken(search, "NoiseProbes", fit="probed", **probes)
    tests = _taken(search, "HillValleyTests", segments="chords_run", n_out="n_chords_out")
    search["hill_valley"] = tests
    if stage is not None and stage.name == "Emulation":
        counts = ("n_rounds", "n_full_rounds", "n_splits", "n_misses", "n_unsettled")
        found = _taken(stage.fields, "Convergence", "errors", "own_distance", *counts)
        stage.fields["convergence"] = found
    elif stage is not None:
        old, shared = stage.fields, ("regions", "masses", "counts", "spent", "least_learning")
        population = _taken(
            old, "Population", *shared, "n_followed", estimate="answer", adaptations="schoolings"
        )
        stage.fields = {"population": population, "phase": _phase_of(old)}
        stage.fields |= {name: old[name] for name in ("exact_draws", "status") if name in old}


def _phase_of(old: dict[str, Any]) -> Record:
    """From the fields that version 4's chains had for all of their phases."""
    phase = old.get("phase", "new")
    if phase in ("new", "average", "begin"):
        return _taken(old, "Seeding", "shape", "is_settled", "seeds", kalman_start="averaging")
    if phase in ("prior", "temper"):
        found = _taken(old, "Tempering", "is_placed", region="tempered", adaptation="tempering")
        found.fields |= {"may_start": phase == "prior", "is_shaped": old["shape"] is not None}
        return found
    if phase == "learn":
        return _taken(old, "Learning", "crossings")
    found = _taken(old, "Sampling", "learnt", "n_plans", plans="samplings", step="phase")
    found.fields["exact_draws"] = old["exact_draws"]
    return found


def _to_6(state: Record) -> None:
    """Networks got gates that grow. An earlier one has none."""
    for layers in records_named("Layers", state):
        layers.fields["growing"] = []


def _to_7(state: Record) -> None:
    """A warm start's hits no longer count, and it repeats no runs outside its modes."""
    if state.fields.pop("old_shape", None) is not None:
        search = state["search"]
        search["basins"].fields["worth"] = [0] * len(search["basins"]["worth"])
        for known in records_named("Landmarks", search):
            known.fields["hits"] = 0 * known["hits"]
    for transfer in records_named("Transfer", state):
        del transfer.fields["vouches"], transfer["groups"][:1]


STEPS = {2: _to_2, 3: _to_3, 4: _to_4, 5: _to_5, 6: _to_6, 7: _to_7}


def upgraded(version: int, state: Record, wanted: int) -> Record | None:
    """Fields that a step does not set default to what the earlier version did."""
    later = range(version + 1, wanted + 1)
    if not later or not all(step in STEPS for step in later):
        return None
    for step in later:
        STEPS[step](state)
    return state
