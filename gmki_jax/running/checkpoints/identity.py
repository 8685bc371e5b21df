"""What must stay the same if a saved run is to go on."""

from typing import Any

import jax
import numpy as np

from ...mixtures.dense import Mixture
from ...model.likelihoods.noise import Noise
from ...model.priors.blocks import describe_block
from ...model.priors.composite import Composite
from ...model.priors.distributions import Coefficients, Distribution, Joint
from ...model.priors.scipy_stats import Tabulated
from ...model.space import Space
from ...storage import fingerprint
from ..plan import Plan

# A prior of the user's own class is known only by its quantiles, whose last digits vary by machine.
PRIOR_PROBES, TOLERANCE = np.linspace(-4, 4, 257), 1e-5
# The share of the probes that may differ, as beside a jump in a tabulated prior.
LARGEST_MISMATCH = 0.02


def _given(block: Distribution) -> dict[str, Any]:
    """A table or a joint prior is compared by its values instead."""
    if isinstance(block, Coefficients) and isinstance(block.expansion, Composite):
        return describe_block(block)
    return {} if isinstance(block, Tabulated | Joint) else block.arguments()


def given_prior(space: Space) -> list[Any]:
    """What the user gave, with nothing computed from it."""
    blocks = [[type(block).__name__, _given(block)] for block in space.blocks]
    optional = [dict(sorted(part.items())) for part in (space.fixed, space.nested_places) if part]
    return [space.names, *blocks, *optional]


def identity_of(plan: Plan) -> dict[str, Any]:
    statement, init = plan.statement, plan.init
    data, noise = statement.data, statement.noise
    stated: list[Any] = []
    if data is not None:
        shapes = [[key, list(shape)] for key, shape in data.layout.shapes]
        stated = [shapes[0][1] if data.layout.is_single else shapes, data.indices, data.values]
    if isinstance(noise, Noise):
        stated += [
            noise.std if noise.cov is None else noise.cov,
            *[noise.levels] * bool(noise.priors),
        ]
    parts = {
        "problem": [*stated, given_prior(statement.space)],
        "method": plan.method.describe(),
        "seed": np.asarray(jax.random.key_data(plan.key)),
        "init": None if init is None else init.means,
    }
    precision = f"{plan.dtype.name}, rounding by {plan.epsilon:.0e}"
    return {name: fingerprint(part) for name, part in parts.items()} | {"precision": precision}


def difference(plan: Plan, saved: dict[str, Any], space: Space) -> str | None:
    """What tells this plan from a checkpoint's, given that one's content and prior."""
    for part, expected in identity_of(plan).items():
        # Format 1 did not note the precision, and whoever tells the outputs may use any.
        unknown = part == "precision" and (
            part not in saved["identity"] or plan.statement.forward is None
        )
        if not unknown and saved["identity"][part] != expected:
            details = {
                "problem": "its observations, noise or prior differ",
                "precision": f"{saved['identity'][part]}, not {expected}",
            }
            return f"{part} ({details[part]})" if part in details else part
    if not _has_same_values(space, plan.statement.space):
        return "problem (its prior differs)"
    return None if _is_same_start(saved["settings"]["init"], plan.init) else "init"


def _is_same_start(saved: Mixture | None, init: Mixture | None) -> bool:
    # Before format 6, guesses were saved as a dense mixture.
    if saved is not None and init is not None and type(saved) is not type(init):
        saved, init = saved.dense(), init.dense()
    return all(
        a.shape == b.shape
        and np.allclose(a, b, TOLERANCE, TOLERANCE * abs(b[np.isfinite(b)]).max(initial=0))
        for a, b in zip(jax.tree.leaves(saved), jax.tree.leaves(init))
    )


def _has_same_values(saved: Space, space: Space) -> bool:
    if space.is_joint:
        return space.has_prior_of(saved)
    if not any(isinstance(block, Tabulated) for block in saved.blocks):
        return True
    z = np.tile(PRIOR_PROBES[:, None], space.dim)
    old, new = saved.standard_values(z), space.standard_values(z)
    sizes = abs(new - np.median(new, axis=0)) + abs(np.gradient(new, PRIOR_PROBES, axis=0))
    return bool((abs(old - new) > TOLERANCE * sizes).mean() <= LARGEST_MISMATCH)
