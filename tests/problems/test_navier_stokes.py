import json

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import gmki_jax as gmki
from gmki_jax.problems import MirroredSensors, NavierStokes, RandomField
from gmki_jax.problems.fluid.report import field_errors
from tests.helpers import DATA, quick_first, slow

REFERENCE = {
    name: np.array(x)
    for name, x in json.loads((DATA / "navier_stokes_reference.json").read_text()).items()
}
FIELD, THETA = RandomField(), REFERENCE["theta"]


def observe(theta, **settings):
    return np.asarray(jax.jit(jax.vmap(MirroredSensors(NavierStokes(**settings), FIELD)))(theta))


@pytest.mark.usefixtures("quick_compiler")
@pytest.mark.parametrize("resolution", quick_first([16, 17, 18]))
def test_a_decaying_vortex_drifts_exactly(resolution):
    times = (0.0, 0.1, 0.15, 0.7)
    solver = NavierStokes(
        resolution=resolution, viscosity=0.1, background=(1, -2), forcing=None, times=times
    )
    x1, x2 = solver.grid
    exact = [
        np.exp(-0.5 * t) * (np.sin(x1 - t + 2 * (x2 + 2 * t)) + np.cos(2 * (x1 - t) - x2 - 2 * t))
        for t in times
    ]
    np.testing.assert_allclose(solver(exact[0]), exact, atol=1e-12)


@pytest.mark.usefixtures("quick_compiler")
def test_forcing_spins_up_the_exact_shear_flow():
    solver = NavierStokes(resolution=16)
    exact = [-25 * (1 - np.exp(-0.16 * t)) * np.sin(4 * solver.grid[0]) for t in solver.times]
    np.testing.assert_allclose(
        solver(np.zeros((3, 1, 16, 16))), np.broadcast_to(exact, (3, 1, 2, 16, 16)), atol=1e-10
    )


@pytest.mark.usefixtures("quick_compiler")
@slow
def test_fourth_order_in_time():
    start = FIELD.vorticity(THETA[0], 32)
    *coarse, fine = (NavierStokes(resolution=32, time_step=1 / n)(start) for n in (64, 128, 1024))
    assert np.log2(
        np.abs(coarse[0] - fine).max() / np.abs(coarse[1] - fine).max()
    ) == pytest.approx(4, abs=0.2)


@slow
def test_the_mirror_image_gives_the_same_data():
    mirrored = FIELD.mirror(THETA)
    reflected = -np.roll(FIELD.vorticity(THETA, 32)[:, ::-1], 1, axis=1)
    np.testing.assert_allclose(FIELD.vorticity(mirrored, 32), reflected, atol=1e-12)
    np.testing.assert_allclose(observe(mirrored), observe(THETA), atol=1e-11)


@pytest.mark.parametrize("x64", [True, False])
@pytest.mark.parametrize(("resolution", "tolerance"), [(64, 2e-3), (128, 2e-4)])
@slow
def test_matches_the_reference(resolution, tolerance, x64):
    with jax.enable_x64(x64):
        found = observe(THETA, resolution=resolution)
    assert found.dtype == (np.float64 if x64 else np.float32)
    np.testing.assert_array_equal(FIELD.wavevectors, REFERENCE["wavevectors"])
    np.testing.assert_allclose(found, REFERENCE["observations"], atol=tolerance, rtol=0)


@slow
def test_sensors_read_the_solvers_fields():
    fields = np.asarray(NavierStokes()(FIELD.vorticity(THETA[0], 64)))
    expected = fields[:, 4:32:4, ::8] - fields[:, 60:32:-4, ::8]
    np.testing.assert_allclose(observe(THETA[:1])[0], expected.ravel(), atol=1e-11)


@slow
def test_large_draws_are_right_or_nan():
    sizes = np.repeat([1, 1.5, 2, 2.5, 3], 12)
    theta = sizes[:, None] * 2**0.5 * np.pi * np.random.default_rng(0).standard_normal((60, 128))
    errors = np.abs(observe(theta) - observe(theta, time_step=1 / 200, tolerance=0.01)).max(1)
    assert np.isfinite(errors[sizes == 1]).all() and np.nanmax(errors) < 0.02
    # Without the guard, some of the same draws come back finite and wrong.
    unguarded = np.abs(observe(theta, tolerance=1e300) - observe(theta, time_step=1 / 200)).max(1)
    assert np.nanmax(unguarded) > 0.1


@pytest.mark.usefixtures("quick_compiler")
@slow
def test_gradient_matches_finite_differences():
    forward = MirroredSensors(NavierStokes(resolution=24), FIELD)
    energy, direction = jax.jit(lambda t: jnp.sum(forward(t) ** 2)), THETA[1] * 1e-5
    slope = (energy(THETA[0] + direction) - energy(THETA[0] - direction)) / 2
    assert float(jax.grad(energy)(THETA[0]) @ direction) == pytest.approx(float(slope), rel=1e-6)


@pytest.mark.parametrize(
    "settings",
    [
        {"resolution": 2},
        {"viscosity": -1},
        {"times": (0.5, 0.25)},
        {"time_step": 0},
        {"background": 1},
    ],
)
def test_bad_settings_are_named(settings):
    with pytest.raises(ValueError, match=next(iter(settings))):
        NavierStokes(**settings)


def test_too_coarse_a_grid_is_refused():
    with pytest.raises(ValueError, match="resolution must be at least 19"):
        gmki.problems.navier_stokes(resolution=16)


@slow
def test_a_small_inversion_finds_the_truth_and_its_mirror():
    problem = gmki.problems.navier_stokes(resolution=32, n_modes=8, observation_scale=0.5)
    assert np.std(problem.observations - problem.forward(problem.truth)) == pytest.approx(
        0.1, rel=0.2
    )
    result = gmki.solve(problem, max_evaluations=5000)
    nearest = np.argmin([field_errors(problem, mode.mean) for mode in result.modes[:2]], axis=0)
    for i, target in zip(nearest, (problem.truth, problem.forward.field.mirror(problem.truth))):
        assert (np.abs(result.modes[i].mean - target) < 4 * result.modes[i].std).all()
    assert set(nearest) == {0, 1}
    np.testing.assert_allclose([mode.mass for mode in result.modes[:2]], 0.5, atol=0.05)
