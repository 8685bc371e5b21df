"""EnsembleGMKI through `solve`, against closed forms and quadratures."""

import functools
import tracemalloc

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats

import gmki_jax as gmki
from benchmarks.problems import fields
from tests.helpers import Counted, assert_exports_for_cuda, linear_problem, slow, trajectory

SMALL = gmki.EnsembleGMKI(n_components=2, n_members=24, n_iterations=8)


def said(result):
    return " ".join(result.warnings)


def test_a_linear_model_gives_the_closed_form_and_true_runs_as_draws():
    problem, mean, cov = linear_problem(10, 6)
    result = gmki.solve(problem, SMALL)
    np.testing.assert_allclose(result.mean, mean, atol=1e-6)
    np.testing.assert_allclose(result.mixture.cov, cov, atol=1e-6)
    draws = result.sample(48, seed=3)
    assert len(np.unique(draws[:24], axis=0)) == len(np.unique(draws, axis=0)) == 24
    np.testing.assert_allclose(result.predict(48, seed=3), jax.vmap(problem.forward)(draws))
    assert not result.reliable and not result.warnings and len(result.modes) == 1
    assert "Gaussian approximation" in str(result) and "converged: yes; 24 real" in str(result)
    assert result.to_arviz().posterior["theta"].shape == (4, 6, 10)


@slow
def test_solve_is_the_pure_loop():
    problem = gmki.problems.four_modes()
    pure = jax.device_get(trajectory(SMALL, problem, jax.random.key(5))[0].mixture)
    found = gmki.solve(problem, SMALL, seed=5).mixture
    expected = pure.subset(np.argsort(-pure.log_weights)[: len(found.means)])
    chex.assert_trees_all_close(found.dense(), expected.dense(), atol=1e-5)


@slow
def test_a_field_in_float32_is_pure_and_exports_for_cuda():
    with jax.enable_x64(False):
        prior, cells = gmki.GaussianField((16, 16), 5.0), np.arange(3, 256, 23)
        noise = {"a": 0.1, "b": gmki.LogNormal(-2, 0.01)}
        data = {"a": np.sin(cells[:6]), "b": np.sin(cells[6:])}
        forward = lambda u: {"a": u.ravel()[cells[:6]], "b": u.ravel()[cells[6:]]}
        problem = gmki.Problem(forward, data, noise_std=noise, prior=prior)
        method = gmki.EnsembleGMKI(n_members=64, n_iterations=8)
        loop = lambda key: trajectory(method, problem, key)[0].mixture
        mixture = jax.device_get(jax.jit(loop)(jax.random.key(0)))
        assert_exports_for_cuda(loop, jax.random.key(0))
    matrix = scipy.sparse.eye_array(256, format="csr")[cells]
    deviations = np.repeat([0.1, np.exp(-2)], [6, 5])
    mean, std = fields.linear(prior, matrix, np.sin(cells), deviations).exact()
    assert mixture.means.dtype == np.float32
    assert abs((prior.from_normal(mixture.mean[:-1]) - mean) / std).max() < 0.1


@slow
@pytest.mark.parametrize("seed", range(3))
def test_four_modes_with_their_masses(seed):
    found = gmki.solve(gmki.problems.four_modes(), gmki.EnsembleGMKI(), seed=seed)
    exact = gmki.solve(gmki.problems.four_modes())
    masses = [[mode.mass for mode in result.modes] for result in (found, exact)]
    np.testing.assert_allclose(*masses, atol=0.03)
    assert all(0 < mode.mass_error < 0.05 for mode in found.modes) and "±" in str(found)
    share = (abs(found.sample(128) - found.modes[0].mean).max(1) < 1).mean()
    assert share == pytest.approx(masses[0][0], abs=0.02)


@slow
@pytest.mark.parametrize("noise", [1e-2, 1e-6])
def test_precise_data_do_not_stall_it_far_from_the_mode(noise):
    times, truth = np.linspace(0, 2, 12), np.array([1.8, -1.2, 0.9])
    forward = lambda t: jnp.exp(t[0] / 2 - jnp.exp(t[1] + 1) * times) + t[2] * times**2
    problem = gmki.Problem(
        forward, forward(truth), noise_std=noise, prior=gmki.Normal(np.zeros(3), 1)
    )
    slope = np.asarray(jax.jacfwd(forward)(truth)) / noise
    cov = np.linalg.inv(np.eye(3) + slope.T @ slope)
    for seed in range(5):
        result = gmki.solve(problem, seed=seed, max_rounds=20)
        assert (abs(result.mean - truth + cov @ truth) < 0.2 * np.sqrt(np.diag(cov))).all()
        np.testing.assert_allclose(result.std, np.sqrt(np.diag(cov)), rtol=0.05)


@functools.cache
def many_cells():
    prior, cells = gmki.GaussianField((150, 150), 40.0), np.arange(100, 22_500, 1123)
    matrix = scipy.sparse.eye_array(22_500, format="csr")[cells]
    rng = np.random.default_rng(0)
    data = fields.draw(prior, rng).ravel()[cells] + 0.3 * rng.normal(size=len(cells))
    return fields.linear(prior, matrix, data, 0.3)


@slow
def test_auto_hands_a_large_field_over_and_nothing_is_square(tmp_path):
    case = many_cells()
    tracemalloc.start()
    result = gmki.solve(case.problem, max_evaluations=800, checkpoint=tmp_path / "run.npz")
    result.save(tmp_path / "result.npz")
    saved, text = gmki.load(tmp_path / "result.npz"), str(result)
    figures = (
        saved.plot_field(),
        saved.plot(priors=True),
        saved.plot_fit(),
        saved.plot_convergence(),
    )
    exported, peak = saved.to_arviz(), tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * 22_500**2 / 5 and text == str(saved) and text.startswith("EnsembleGMKI")
    mean, std = case.exact()
    assert np.sqrt((((saved.mean.ravel() - mean) / std) ** 2).mean()) < 0.2
    assert np.median(saved.std.ravel() / std) == pytest.approx(1, abs=0.03)
    np.testing.assert_allclose(saved.predict(5), list(map(case.model, saved.sample(5))), atol=1e-9)
    assert case.chi_squared(saved.predict(50)) < 1.4
    np.testing.assert_array_equal(figures[0].axes[0].images[0].get_array(), saved.mean.T)
    assert exported.posterior["theta"].shape == (4, 12, 150, 150)
    again = gmki.solve(case.problem, max_evaluations=800, reuse=saved)
    # The last realisation of each has fine scales of its own, though the seed is the same.
    fine = [np.diff(r.runs.parameters[-1], 2).ravel() for r in (saved, again)]
    assert abs(np.corrcoef(fine)[0, 1]) < 0.1
    assert np.sqrt((((again.mean.ravel() - mean) / std) ** 2).mean()) < 0.2


@slow
def test_each_data_sets_noise_level_agrees_with_a_quadrature():
    rng = np.random.default_rng(0)
    matrices, levels = rng.normal(size=(2, 60, 8)), {"a": 0.05, "b": 2.0}
    forward = lambda p: dict(zip(levels, matrices @ p))
    data = {k: y + levels[k] * rng.normal(size=60) for k, y in forward(rng.normal(size=8)).items()}
    noise = {"a": gmki.LogNormal(0, 2), "b": scipy.stats.halfnorm(0, 3)}
    problem = gmki.Problem(forward, data, noise_std=noise, prior=gmki.Normal(np.zeros(8), 1))
    result = gmki.solve(problem, gmki.EnsembleGMKI())
    grid = np.stack(
        np.meshgrid(np.linspace(0.03, 0.08, 30), np.linspace(1.2, 3.2, 30)), -1
    ).reshape(-1, 2)
    whole, y = matrices.reshape(120, 8), np.concatenate(list(data.values()))
    evidence = lambda s: scipy.stats.multivariate_normal.logpdf(
        y, cov=whole @ whole.T + np.diag(np.repeat(s, 60) ** 2)
    )
    logs = (
        [*map(evidence, grid)]
        + scipy.stats.lognorm(2).logpdf(grid[:, 0])
        + noise["b"].logpdf(grid[:, 1])
    )
    weights = scipy.special.softmax(logs)
    mean, std = weights @ grid, np.sqrt(weights @ (grid - weights @ grid) ** 2)
    for i, name in enumerate(["noise_std_a", "noise_std_b"]):
        assert result.mean[name] == pytest.approx(mean[i], abs=0.25 * std[i])
        assert result.std[name] == pytest.approx(std[i], rel=0.15)
        assert result.sample(128)[name].std() == pytest.approx(std[i], rel=0.3)


@slow
def test_it_takes_every_kind_of_prior(tmp_path):
    prior = {
        "flat": gmki.Flat(1),
        "phase": gmki.Periodic(0, 2 * np.pi),
        "share": gmki.Uniform(0, 1),
        "rate": scipy.stats.gamma(3),
        "pair": gmki.MultivariateNormal([0, 0], [[1, 0.8], [0.8, 1]]),
        "steps": gmki.Ordered(gmki.Normal(0, 1), 2),
        "child": lambda p: gmki.Normal(p["rate"], 1),
        "fixed": 2.0,
    }

    def forward(p):
        scalars = [np.cos(p["phase"]), np.sin(p["phase"]), p["share"], p["rate"], p["child"]]
        return np.r_[p["flat"] / 1000, scalars, p["pair"][0], p["steps"]]

    data = [0.3, 1, 0, 0.7, 2, 3, 1, -0.5, 0.5]
    problem = gmki.Problem(gmki.BlackBox(forward), data, noise_std=0.03, prior=prior)
    gmki.solve(problem, gmki.EnsembleGMKI()).save(tmp_path / "result.npz")
    result = gmki.load(tmp_path / "result.npz")
    assert len(result.modes) == 1
    np.testing.assert_allclose(forward(result.mean), data, atol=0.01)
    np.testing.assert_allclose(
        np.hstack([*result.std.values()]), [30, *[0.03] * 4, 0.6, *[0.03] * 3], rtol=0.1
    )
    draws = result.sample(5)
    expected = [forward({name: x[i] for name, x in draws.items()}) for i in range(5)]
    np.testing.assert_allclose(result.predict(5), expected, atol=1e-6)


@slow
@pytest.mark.parametrize("seed", range(3))
def test_failed_runs_by_chance_and_by_region(seed):
    problem, mean, cov = linear_problem(10, 6)
    rng, toward = np.random.default_rng(seed), mean / np.linalg.norm(mean)

    def forward(theta):
        if rng.random() < 0.2 or theta @ toward < -0.2:
            raise RuntimeError("no convergence")
        return problem.forward(theta)

    fragile = gmki.Problem(
        gmki.BlackBox(forward), problem.observations, noise_std=0.5, prior=problem.prior
    )
    result = gmki.solve(fragile, SMALL, seed=seed)
    np.testing.assert_allclose(result.mean, mean, atol=1e-3)
    assert np.isfinite(result.predict(24)).all() and "runs failed" in said(result)


@slow
def test_each_doubt_is_named():
    problem = linear_problem(10, 6)[0]
    stiff = gmki.Problem(
        lambda t: t[:6] * 0 + t[0], np.arange(6), noise_std=0.1, prior=problem.prior
    )
    assert "not fitted" in said(gmki.solve(stiff, SMALL))
    far = gmki.Problem(
        problem.forward, problem.observations * 40, noise_std=0.5, prior=problem.prior
    )
    assert "still moving" in said(gmki.solve(far, SMALL))
    alone = gmki.EnsembleGMKI(n_components=1, n_members=24, n_iterations=1)
    assert "reached only once" in said(gmki.solve(problem, alone))
    result = gmki.solve(linear_problem(3000, 6, noise=0.05)[0], SMALL)
    assert "explained little" in said(result) and np.median(result.std) > 0.99


@slow
def test_it_finds_the_few_parameters_that_matter():
    rng = np.random.default_rng(0)
    matter, matrix = rng.choice(3000, 40, replace=False), rng.normal(size=(30, 40))
    data, prior = matrix @ rng.normal(size=40), gmki.Normal(np.zeros(3000), 1)
    problem = gmki.Problem(lambda t: matrix @ t[matter], data, noise_std=0.5, prior=prior)
    result = gmki.solve(problem, max_evaluations=1000)
    cov = np.linalg.inv(np.eye(40) + matrix.T @ matrix / 0.25)
    errors = (result.mean[matter] - cov @ matrix.T @ data / 0.25) / np.sqrt(np.diag(cov))
    assert np.sqrt((errors**2).mean()) < 0.2


@pytest.mark.parametrize(
    "problem",
    [
        lambda model: gmki.Problem.from_log_likelihood(model, gmki.Normal(0, 1)),
        lambda model: gmki.Problem(
            model, [1.0], log_likelihood=lambda y, g, p: -jnp.abs(y - g), prior=gmki.Normal(0, 1)
        ),
    ],
)
def test_other_likelihoods_are_refused_before_any_run(problem):
    model = Counted()
    with pytest.raises(TypeError, match="Gaussian noise"):
        gmki.solve(problem(gmki.BlackBox(model)), gmki.EnsembleGMKI())
    assert not model.calls


@pytest.mark.parametrize(
    "settings", [{"n_members": 5}, {"n_components": 4, "n_members": 20}, {"n_iterations": 1.5}]
)
def test_bad_settings_are_refused(settings):
    with pytest.raises((TypeError, ValueError), match=list(settings)[-1]):
        gmki.EnsembleGMKI(**settings)


def test_before_any_run_the_result_is_the_prior():
    result = gmki.Inversion(linear_problem(10, 6)[0], SMALL).result()
    assert len(result.modes) == 1 and not result.mean.any() and (result.std == 1).all()
    with pytest.raises(ValueError, match="no realisations"):
        result.predict(1)


def test_a_problem_too_large_for_the_memory_is_refused_at_once():
    problem = gmki.Problem(None, [0.0], noise_std=1, prior=gmki.Normal(np.zeros(10**6), 1))
    with pytest.raises(ValueError, match="GB of memory.*fewer members"):
        gmki.Inversion(problem, gmki.EnsembleGMKI(n_members=10**6))
    with pytest.raises(ValueError, match="GB of memory.*use EnsembleGMKI"):
        gmki.Inversion(problem, gmki.GMKI())
