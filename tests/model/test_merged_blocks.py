"""On the host, a prior's blocks of one kind are mapped together."""

import numpy as np
import pytest
from scipy import stats

import gmki_jax as gmki

PRIOR = {
    "a": gmki.Uniform(0, [[1, 2], [3, 4]]),
    "b": stats.gamma([2, 3]),
    "c": gmki.Periodic(0, 7),
    "d": gmki.LogNormal(1, 2),
    "e": gmki.MultivariateNormal([0, 1], [[2, 1], [1, 2]]),
    "f": stats.loguniform(1, 100),
    "g": gmki.Uniform(-5, 5),
    "h": gmki.Periodic(-1, 1),
    "i": gmki.Normal([1, 2], 3),
    "j": gmki.Normal(0, 1),
}


@pytest.mark.parametrize("rows", [(), (7,), (3, 4)])
def test_each_block_keeps_its_own_values(rows):
    problem = gmki.Problem(None, [0], noise_std=gmki.LogNormal(0, 1), prior=PRIOR)
    space = problem.statement.space
    z = np.random.default_rng(0).normal(size=(*rows, space.dim))
    alone = [b.quick.from_normal(z[..., at]) for b, at in zip(space.blocks, space.block_slices)]
    for count in (space.dim, space.n_forward):
        expected = np.concatenate(alone, -1)[..., :count]
        np.testing.assert_array_equal(space.standard_values(z[..., :count]), expected)
