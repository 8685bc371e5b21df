"""A mode of an angle has its own mass, however many turns apart its components stand."""

import jax.numpy as jnp
import numpy as np
import pytest

import gmki_jax as gmki
from gmki_jax.methods.flow_driver import on_one_turn
from gmki_jax.mixtures.dense import from_factors
from tests.helpers import quick_first

METHODS = [
    gmki.GMKI(),
    gmki.DFGMVI(n_iterations=60),
    gmki.GMVI(n_iterations=150, dt=0.2),
    gmki.EnsembleGMKI(),
]


@pytest.mark.parametrize("xp", [np, jnp])
def test_components_move_by_whole_turns_until_neighbours_are_near(xp):
    means = xp.array([[0.1, 50], [3.9, 7], [-3, -9], [8.2, 0]])
    mixture = from_factors(xp.zeros(4), means, xp.tile(xp.eye(2), (4, 1, 1)))
    moved = on_one_turn(mixture, np.array([4.0, 0])).means
    np.testing.assert_allclose(moved, [[0.1, 50], [-0.1, 7], [1, -9], [0.2, 0]], atol=1e-12)


@pytest.mark.parametrize("method", quick_first(METHODS))
def test_a_mode_on_the_seam_is_counted_once(method):
    """The hour is seen on a clock with eight hours, so midnight, 8 and 16 are alike."""

    def dial(hour):
        return jnp.array([jnp.cos(hour[0] * np.pi / 4), jnp.sin(hour[0] * np.pi / 4)])

    problem = gmki.Problem(dial, [1, 0], noise_std=0.1, prior=gmki.Periodic([0], [24]))
    modes = gmki.solve(problem, method, init=[[0.3], [8.2], [15.7], [23.6]]).modes
    np.testing.assert_allclose([mode.mass for mode in modes], [1 / 3] * 3, atol=0.02)
    hours = sorted((mode.mean[0] + 1) % 24 - 1 for mode in modes)
    np.testing.assert_allclose(hours, [0, 8, 16], atol=0.05)
