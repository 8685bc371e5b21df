"""The test of a float32 model's rounding, at the end of a run."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats

import gmki_jax as gmki
from tests.helpers import slow

DAYS = 2457394.1 + np.arange(40.0)
ONE_MODE = gmki.GMKI(n_components=1, n_iterations=6)


def warnings_of(model, y, method=ONE_MODE, **options):
    problem = gmki.Problem(model, y, noise_std=0.05, prior=gmki.Normal(1, 0.1))
    return " ".join(gmki.solve(problem, method, **options).warnings)


def with_a_fixed_key(model):
    return lambda t: model(t) * jnp.sign(jax.random.normal(jax.random.key(0), 40))


WRAPPERS = {
    "plain": lambda model: model,
    "jit": jax.jit,
    "jit in a loop": lambda model: lambda t: jax.lax.map(jax.jit(model), t[None])[0],
    "jit in a branch": lambda model: lambda t: jax.lax.cond(t[0] > 0, jax.jit(model), model, t),
    "checkpoint": lambda model: jax.checkpoint(jax.jit(model)),
    "a fixed key": with_a_fixed_key,
}


@pytest.mark.usefixtures("quick_compiler")
@pytest.mark.parametrize("wrapper", WRAPPERS)
@pytest.mark.parametrize("made", ["inside", "outside", "shifted first"])
def test_a_float32_model_that_rounds_its_dates_is_told_so(made, wrapper):
    with jax.enable_x64(False):
        early = jnp.asarray(DAYS)
        times = {
            "inside": lambda: jnp.asarray(DAYS) - 2457394,
            "outside": lambda: early - 2457394,
            "shifted first": lambda: DAYS - 2457394,
        }
        model = WRAPPERS[wrapper](lambda t: jnp.sin((times[made]() - t[0]) * 0.6))
        found = warnings_of(model, model(jnp.ones(1)))
    assert ("rounds large numbers" in found) == (made != "shifted first") == bool(found)


def test_rounding_of_a_sum_inside_the_model_is_seen_and_costs_auto_its_verdict():
    with jax.enable_x64(False):
        problem = gmki.Problem(
            lambda t: (t + 2.0**18) % 4, [1.0], noise_std=0.02, prior=gmki.Normal(1, 0.1)
        )
        result = gmki.solve(problem, max_evaluations=70)
    assert not result.reliable and "rounds large numbers" in result.warnings[0]


def test_exact_constants_on_a_threshold_raise_no_alarm():
    with jax.enable_x64(False):
        years = jnp.arange(12.0)
        model = jax.jit(lambda t: t * (years > 7) + t * (years + 0.5 >= 3.5))
        assert warnings_of(model, model(jnp.ones(1))) == ""


def test_a_model_that_fails_in_float64_keeps_its_result():
    def model(t):
        assert t.dtype == np.float32
        return t

    with jax.enable_x64(False):
        assert warnings_of(model, [1.0]) == ""


def test_the_test_keeps_to_the_batch_size():
    sizes, model = [], jax.custom_batching.custom_vmap(lambda t: t**2)
    model.def_vmap(lambda size, batched, t: sizes.append(size) or (t**2, True))
    with jax.enable_x64(False):
        problem = gmki.Problem(model, [1.0], noise_std=0.1, prior=gmki.Normal(1, 0.3))
        sizes.clear()
        gmki.solve(problem, ONE_MODE, batch_size=1)
    assert set(sizes) == {1}


@slow
@pytest.mark.parametrize("origin", [0, 2457394])
def test_a_float32_diffrax_model_is_tested_too(origin):
    with jax.enable_x64(False):
        days, start = jnp.asarray(origin + np.array([0.4, 0.9, 1.4, 1.9])), jnp.full(1, 3.0)

        def decay(t):
            term, save = diffrax.ODETerm(lambda _, y, __: -t * y), diffrax.SaveAt(ts=days - origin)
            return diffrax.diffeqsolve(term, diffrax.Heun(), 0, 3, 0.1, start, saveat=save).ys[:, 0]

        assert ("rounds large numbers" in warnings_of(decay, decay(jnp.ones(1)))) == bool(origin)


@pytest.mark.parametrize("side", [-1, 1])
@pytest.mark.parametrize(("depth", "is_cut_off"), [(6, False), (12, True)])
def test_the_end_of_a_transforms_cube_is_named_and_precision_is_not_blamed(depth, is_cut_off, side):
    prior = gmki.PriorTransform(scipy.stats.norm.ppf, 1)
    problem = gmki.Problem(gmki.BlackBox(np.copy), [side * depth], noise_std=0.1, prior=prior)
    result = gmki.solve(problem, max_evaluations=300 if is_cut_off else None)
    assert result.reliable != is_cut_off and "precision" not in str(result.warnings)
    assert ("where that prior ends" in str(result.warnings)) == is_cut_off
    assert is_cut_off or result.mean[0] == pytest.approx(side * depth / 1.01, abs=0.01)
