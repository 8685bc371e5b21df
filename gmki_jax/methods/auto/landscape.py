"""One mode of an emulated posterior, and the densities that lead to it from a Gaussian.

They are in coordinates v in which that reference Gaussian is N(0, I).
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from ..._arguments import Array
from ...emulators.quadratic import Quadratic, evaluate
from .umbrella import Umbrella


class Landscape(NamedTuple):
    """The emulated posterior at z = mean + factor v. The emulator's input is shift + turn v."""

    quadratic: Quadratic
    line: Quadratic  # the linear function that is nearest to it over the mode
    umbrella: Umbrella
    misfit: Callable[..., jax.Array]  # Φ, of the outputs' coefficients and z
    mean: Array
    factor: Array
    shift: Array
    turn: Array
    proper: Array
    periods: Array


class Blend(NamedTuple):
    """A density between the reference and the emulated posterior."""

    power: float | jax.Array  # 0 is the reference, 1 a posterior
    bending: float | jax.Array  # 0 takes the outputs from the line, 1 from the quadratic
    lifting: float | jax.Array = 0.0  # 1 multiplies it by the umbrella's lift


POSTERIOR, WIDENED = Blend(1.0, 1.0), Blend(1.0, 1.0, 1.0)


def log_density(landscape: Landscape, blend: Blend, v: jax.Array) -> jax.Array:
    """−Φ_R at `POSTERIOR`, and −½‖v‖² at the power 0."""
    offset, u = landscape.factor @ v, landscape.shift + landscape.turn @ v
    z, straight = landscape.mean + offset, evaluate(landscape.line, u)
    outputs = straight + blend.bending * (evaluate(landscape.quadratic, u) - straight)
    total = landscape.misfit(outputs, z) + landscape.proper @ z**2 / 2
    within_a_turn = ((landscape.periods == 0) | (2 * jnp.abs(offset) < landscape.periods)).all()
    value = -blend.power * total - (1 - blend.power) * v @ v / 2
    value += blend.lifting * landscape.umbrella.log_lift(u)
    return jnp.where(within_a_turn & ~jnp.isnan(value), value, -jnp.inf)


class Escort(NamedTuple):
    """A velocity for v that follows the posterior as the bending grows.

    It is the exact one where the likelihood is Gaussian and the bending still small. Any other
    leaves the evidence right as well, since `carried` gives the change of volume.
    """

    rest: Quadratic  # the quadratic less the line
    push: Array  # (r, d): how the best v answers a change in the outputs
    drift: Array  # (d,): with `stretch`, the answer to the bends that the misfit pulls on
    stretch: Array  # (d, d)
    divergence: Array  # at u = 0
    divergence_slopes: Array  # in u

    @classmethod
    def of(cls, landscape: Landscape) -> "Escort":
        (constant, slopes, bends, _), line = landscape.quadratic, landscape.line
        rest = Quadratic(constant - line.constant, slopes - line.slopes, bends)
        turn, zero = landscape.turn, jnp.zeros(len(landscape.mean))
        assert bends is not None

        def pull(v: jax.Array) -> jax.Array:
            outputs = evaluate(line, landscape.shift + turn @ v)
            return jax.grad(landscape.misfit)(outputs, landscape.mean + landscape.factor @ v)

        at_centre, push = (jnp.nan_to_num(f(zero)) for f in (pull, jax.jacfwd(pull)))
        pulled, back = bends @ at_centre, turn @ push.T
        drift = (rest.slopes @ at_centre + pulled @ landscape.shift) @ turn
        stretch = turn.T @ pulled @ turn / 2
        divergence = jnp.vdot(back, rest.slopes) + jnp.trace(stretch)
        return cls(rest, -push, -drift, -stretch, -divergence, -jnp.tensordot(bends, back))

    def carried(
        self, landscape: Landscape, v: jax.Array, signs: jax.Array
    ) -> tuple[Array, Array, Array]:
        """The velocity at v, and the traces of its Jacobian A and of A².

        A step of length h changes the log volume by h tr A − h² tr A² / 2. That small second term
        is estimated from random `signs` (d,).
        """

        def velocity(v: jax.Array) -> Array:
            outputs = evaluate(self.rest, landscape.shift + landscape.turn @ v)
            return outputs @ self.push + self.drift + self.stretch @ v

        value, slope = jax.linearize(velocity, v)
        u = landscape.shift + landscape.turn @ v
        return value, self.divergence + u @ self.divergence_slopes, signs @ slope(slope(signs))
