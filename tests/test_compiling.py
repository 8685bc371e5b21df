import jax
import numpy as np
import pytest

from gmki_jax._compiling import compiled

doubled = compiled(lambda x: 2 * x)


@pytest.mark.parametrize(
    "around",
    [jax.jit, jax.checkpoint, lambda f: lambda x: jax.lax.map(f, x), jax.vmap, lambda f: f],
)
def test_a_compiled_function_takes_constants_inside_any_trace(around):
    found = around(lambda x: doubled(x) + doubled(np.float32(3)))(np.arange(2.0))
    np.testing.assert_array_equal(found, [6, 8])


def test_its_own_errors_come_through():
    with pytest.raises(ValueError, match="axis"):
        compiled(lambda x: x.sum(3))(np.ones(2))
