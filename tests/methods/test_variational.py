"""GMVI and DFGMVI: against closed forms, grids and GMKI."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import gmki_jax as gmki
from benchmarks.references import grids
from tests.helpers import final_mixtures, linear_problem, random_mixture, slow, start_at

pytestmark = pytest.mark.usefixtures("quick_compiler")


@pytest.mark.parametrize(
    "method",
    [
        gmki.GMKI(n_components=1),
        gmki.DFGMVI(n_components=1),
        gmki.GMVI(n_components=1, n_iterations=2000),
        gmki.GMVI(
            n_components=1, n_iterations=40, dt=0.5, hessian="gauss-newton", quadrature="cubature"
        ),
    ],
)
@slow
def test_linear_problem_is_exact(method):
    problem, mean, cov = linear_problem(4, 6)
    mixture = final_mixtures(method, problem, 1)[0]
    np.testing.assert_allclose(mixture.mean, mean, atol=1e-6)
    np.testing.assert_allclose(mixture.cov, cov, atol=1e-6)


@pytest.mark.parametrize("count", [1, 3])
@slow
def test_gmki_and_gmvi_take_the_same_step_to_first_order(count):
    problem, start = linear_problem(2, 3)[0], random_mixture(count, 2)

    def velocity(method):
        new = method.step(method.init(0, problem, start), problem)[0].mixture
        return np.append(new.means - start.means, new.covariances - start.covariances) / method.dt

    def gap(dt):
        exact = velocity(gmki.GMVI(dt=dt, quadrature="gauss-hermite", n_nodes=24))
        return (
            np.abs(velocity(gmki.GMKI(dt=dt, n_samples=1_000_000)) - exact).max()
            / np.abs(exact).max()
        )

    # For one component the two steps are the same at any dt. For three, Monte Carlo error remains.
    assert gap(1e-4) < (1e-8 if count == 1 else min(2e-3, gap(0.1) / 5))


@pytest.mark.parametrize(
    ("problem", "start"),
    [
        (gmki.problems.square_map("A"), start_at([-2.43, 1.75], 4)),
        (gmki.problems.bimodal("A"), start_at([[1, -0.5], [-0.5, 1]])),
        (gmki.problems.bimodal("B"), start_at([[1, -0.5], [-0.5, 1]])),
    ],
)
@slow
def test_gmki_and_gmvi_find_the_same_modes(problem, start):
    kalman, gradient = (
        gmki.solve(problem, method, init=start) for method in (gmki.GMKI(), gmki.GMVI())
    )
    assert len(kalman.modes) == len(gradient.modes) == 2
    for a, b in zip(*(sorted(r.modes, key=lambda mode: mode.mean[0]) for r in (kalman, gradient))):
        assert a.mass == pytest.approx(b.mass, abs=0.03)
        assert (np.abs(a.mean - b.mean) < 0.5 * a.std).all()
    assert (gradient.n_gradients, gradient.n_hessians, kalman.n_hessians) == (2000, 2000, 0)


@slow
def test_an_indefinite_hessian_leaves_the_covariance_positive():
    problem, method = gmki.problems.square_map("A"), gmki.GMVI(dt=0.5)
    state, info = method.step(method.init(0, problem, start_at([0.01], 4)), problem)
    assert 0 < state.mixture.covariances[0, 0, 0] <= 8 + 1e-9 and not info.broke_down.any()


def test_gmvi_derivatives_pass_through_the_priors_map():
    problem = gmki.Problem(
        lambda p: jnp.log(p["k"]), 1.0, noise_std=1, prior={"k": gmki.LogNormal(0, 1)}
    )
    result = gmki.solve(problem, gmki.GMVI(n_components=1, n_iterations=40, dt=0.5))
    assert result.mean["k"] == pytest.approx(np.exp(0.5 + 0.25))


@pytest.mark.parametrize("hessian", ["exact", "gauss-newton"])
@slow
def test_gmvi_runs_on_navier_stokes(hessian):
    problem = gmki.problems.navier_stokes(resolution=24, n_modes=8)
    method = gmki.GMVI(n_iterations=15, dt=0.5, hessian=hessian)
    result = gmki.solve(problem, method, init=start_at([problem.truth + 0.3], 0.01))
    assert (np.abs(result.mean - problem.truth) < 4 * result.std).all()
    steps = 1e-5 * np.vstack([np.eye(8), -np.eye(8)])
    up, down = np.split(np.asarray(jax.vmap(problem.forward)(result.mean + steps)), 2)
    slopes = (up - down) / 2e-5 / 0.1
    laplace = np.linalg.inv(slopes @ slopes.T + np.eye(8) / (2 * np.pi**2))
    np.testing.assert_allclose(
        result.std, np.sqrt(np.diag(laplace)), rtol=0.1 if hessian == "exact" else 0.002
    )


@pytest.mark.parametrize(
    ("name", "method", "limit"),
    [
        ("circle", gmki.GMVI(n_components=10), 0.4),
        ("circle", gmki.DFGMVI(n_components=40), 0.12),
        ("four_modes", gmki.DFGMVI(n_components=40), 0.06),
    ],
)
@pytest.mark.parametrize("x64", [True, False])
@slow
def test_median_error_over_ten_seeds(name, method, limit, x64):
    with jax.enable_x64(x64):
        mixtures = final_mixtures(method, getattr(gmki.problems, name)(), 10)
    grid = getattr(grids, name)()
    assert np.median([grid.l1(mixture) for mixture in mixtures]) <= limit
