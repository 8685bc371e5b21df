"""Whether a float32 model's rounding moves the posterior: a few runs again, traced in float64."""

import jax
import numpy as np

from ..model.archive import Archive
from ..model.likelihood import Likelihood
from ..model.statement import Statement

N_RUNS = 8
# Runs are taken from the latest so many, and from within this of the best Φ, plus 2d.
LATEST, DEEPEST_TRIED = 500, 5.0


def rounding_effect(
    statement: Statement, likelihood: Likelihood, archive: Archive, dtype: np.dtype
) -> float:
    """By about how many deviations rounding moves the posterior, or by how much its log evidence.

    Constants that the model made in float32 before it was traced have lost their digits for good.
    Those are moved by half of their last digit instead.
    """
    runs = np.arange(max(archive.first_kept, len(archive) - LATEST), len(archive))
    totals = np.nan_to_num(archive.misfits[runs], nan=np.inf, posinf=np.inf)
    runs = runs[totals < totals.min(initial=np.inf) + DEEPEST_TRIED + 2 * statement.space.dim]
    if not len(runs):
        return 0.0
    runs = runs[np.linspace(0, len(runs) - 1, N_RUNS).astype(int)]
    values, effects = archive.values[runs], []
    with jax.enable_x64(True):
        try:
            traced = jax.make_jaxpr(lambda x: statement.predict(x))(values[0])
        except TypeError:
            return 0.0  # The model insists on float32, as a loop with a carry of that type does.
        if "callback" in str(traced.jaxpr) or not all(
            getattr(c, "is_fully_addressable", True) for c in traced.consts
        ):
            return 0.0
        if dtype != np.float32 and not any(c.dtype == np.float32 for c in traced.consts):
            return 0.0
        model = jax.jit(
            jax.vmap(
                lambda constants, x: jax.core.eval_jaxpr(traced.jaxpr, constants, x)[0], (None, 0)
            )
        )
        constants = [np.asarray(c) if c.dtype == np.float32 else c for c in traced.consts]
        # The nearest float32 numbers are a whole digit away, so half of their effect counts.
        nudged = [
            np.nextafter(c, np.float32(np.inf)) if c.dtype == np.float32 else c for c in constants
        ]
        exact, moved = (np.asarray(model(chosen, values), float) for chosen in (constants, nudged))
        reference = likelihood.misfits(exact, archive.points[runs])
        for rows in (archive.outputs(runs), exact + (moved - exact) / 2):
            changes = likelihood.misfits(rows, archive.points[runs]) - reference
            changes = changes[np.isfinite(changes)]
            effects += [changes.std(), abs(changes.mean())] if len(changes) else []
    return float(max(effects, default=0))
