"""Priors whose entries depend on each other: their maps, their solves and their refusals."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import gmki_jax as gmki
from benchmarks.problems import joint
from benchmarks.problems.joint import Weighed, flat
from gmki_jax.model.space import Space
from tests.helpers import CHEAP, Counted, assert_same, quick_first, slow, told


def triangle(u):
    """In place, as such transforms often are."""
    u[0] = 2 * u[0]
    u[1] = u[0] * u[1]
    return u


def triangle_draws(rng, n):
    return np.cumprod([2, 1] * rng.random((n, 2)), axis=1)


def branching(u):
    """No call for many draws at once gets through it."""
    first = 2 * float(u[0])
    return {"a": first, "b": first * u[1] if first > 0 else 0.0}


def hierarchy(normal, ones=np.ones):
    return {
        "mu": gmki.Normal(0, 1),
        "tau": gmki.LogNormal(0, 0.5),
        "x": lambda p: normal(p["mu"], p["tau"] * ones(2)),
    }


def hierarchy_draws(rng, n):
    mu, tau = rng.normal(size=(n, 1)), rng.lognormal(0, 0.5, (n, 1))
    return np.hstack([mu, tau, rng.normal(mu, tau, (n, 2))])


COV = [[1, 0.8], [0.8, 2]]
PRIORS = {
    "conditional": (hierarchy(gmki.Normal), hierarchy_draws),
    "transform": (gmki.PriorTransform(triangle, 2), triangle_draws),
    "ordered": (
        gmki.Ordered(stats.expon(), 3),
        lambda rng, n: np.sort(rng.exponential(size=(n, 3))),
    ),
    "dirichlet": ({"w": stats.dirichlet([2, 1, 3])}, lambda rng, n: rng.dirichlet([2, 1, 3], n)),
    "multivariate": (
        {"x": stats.multivariate_normal([1, 0], COV)},
        lambda rng, n: rng.multivariate_normal([1, 0], COV, n),
    ),
    "conditional in SciPy": (hierarchy(stats.norm), hierarchy_draws),
    "conditional in SciPy's new style": (
        hierarchy(lambda mu, tau: stats.Normal(mu=mu, sigma=tau)),
        hierarchy_draws,
    ),
    "transform to a dict": (gmki.PriorTransform(branching, 2), triangle_draws),
    "transform in a dict": (
        {"t": gmki.PriorTransform(lambda u: {"a": 2 * u[0], "b": 2 * u[0] * u[1]}, 2)},
        triangle_draws,
    ),
    "transform with more values than coordinates": (
        gmki.PriorTransform(lambda u: jnp.array([u[0], 3.0, 1 - u[0]]), 1),
        lambda rng, n: rng.random((n, 1)) * [1, 0, -1] + [0, 3, 1],
    ),
    "ordered about an earlier entry": (
        {"c": gmki.Normal(0, 1), "x": lambda p: gmki.Ordered(gmki.Normal(p["c"], 1), 2)},
        lambda rng, n: (
            rng.normal(size=(n, 1)) + np.c_[np.zeros(n), np.sort(rng.normal(size=(n, 2)))]
        ),
    ),
}


@pytest.mark.parametrize("name", PRIORS)
def test_the_map_gives_the_prior_in_numpy_and_in_jax_and_has_an_inverse(name):
    (prior, draws), rng = PRIORS[name], np.random.default_rng(0)
    space = Space(prior)
    z = rng.normal(size=(4000, space.dim))
    found, expected = space.values(z), draws(rng, 4000)
    for direction in rng.normal(size=(4, space.dim)):
        assert stats.ks_2samp(found @ direction, expected @ direction)[1] > 1e-3
    if not space.untraceable:
        np.testing.assert_allclose(jax.jit(space.values)(z[:9]), found[:9], rtol=1e-6)
    again = space.values(space.standard_points(expected[:20]))
    np.testing.assert_allclose(again, expected[:20], rtol=1e-6, atol=1e-8)


def test_values_outside_the_prior_have_no_coordinates():
    for name, values in {
        "ordered": [2, 1, 3],
        "dirichlet": [0.5] * 3,
        "transform": [1, 1.5],
    }.items():
        assert np.isnan(Space(PRIORS[name][0]).standard_points(np.array([values], float))).all()


def test_a_function_is_called_for_many_draws_at_once_where_it_bears_that():
    transform, conditional = Counted(triangle), Counted(lambda p: stats.gamma(p["a"]))
    spaces = (
        Space(gmki.PriorTransform(transform, 2)),
        Space({"a": stats.expon(1), "b": conditional}),
    )
    for space, fn in zip(spaces, (transform, conditional)):
        before = fn.calls
        space.values(np.random.default_rng(1).normal(size=(1000, 2)))
        assert fn.calls == before + 1


def test_a_heavy_tail_is_seen_through_a_transform_and_an_ordering():
    cauchy = gmki.PriorTransform(lambda u: [np.tan(np.pi * (u[0] - 0.5)), special.ndtri(u[1])], 2)
    indices = Space(cauchy).tail_indices
    assert indices[:, 0] == pytest.approx(1, abs=0.02) and (indices[:, 1] > 20).all()
    upper = Space(gmki.Ordered(stats.cauchy(), 3)).tail_indices[1]
    np.testing.assert_allclose(upper, [3, 2, 1], rtol=0.02)


@pytest.mark.parametrize("name", quick_first(list(PRIORS)[:9], 2))
def test_moments_and_evidence_agree_with_importance_sampling(name, tmp_path):
    case = Weighed(*PRIORS[name], [0.6], 0.15)
    result = gmki.solve(case.problem)
    assert result.reliable and max(case.errors(result).values()) < 0.08
    result.save(tmp_path / "result")
    for again in (gmki.load(tmp_path / "result"), pickle.loads(pickle.dumps(result))):
        np.testing.assert_array_equal(flat(again.quantile(0.3)), flat(result.quantile(0.3)))
        np.testing.assert_array_equal(again.predict(20), result.predict(20))
        last = flat(jax.tree.map(lambda x: x[0], again.sample(20)))
        assert abs(last - again.predict(20)[0]).min() < 0.01
    assert again.plot(priors=True).axes and again.to_arviz(8).posterior.sizes["draw"] == 2


@slow
def test_five_ordered_parameters_in_2000_runs():
    case = joint.five_ordered()
    result = gmki.solve(case.problem, max_evaluations=2000)
    assert result.reliable and max(case.errors(result).values()) < 0.1


@slow
def test_the_chains_take_a_conditional_prior_with_failed_runs():
    case = Weighed(*PRIORS["conditional"], [0.6, -0.4], 0.3)
    rng, exact = np.random.default_rng(0), case.problem
    flaky = gmki.BlackBox(lambda p: exact.forward(p) if rng.random() > 0.05 else None)
    problem = gmki.Problem(flaky, case.y, noise_std=case.noise, prior=case.prior)
    result = gmki.solve(problem, gmki.Auto(exact_draws=800))
    assert result.reliable and result.n_failed and max(case.errors(result).values()) < 0.15
    np.testing.assert_allclose(result.predict(30), result.sample(30)["x"], rtol=1e-12)


@pytest.mark.parametrize(
    "method",
    quick_first(
        [
            gmki.GMKI(n_components=1),
            gmki.DFGMVI(n_components=1),
            gmki.GMVI(n_components=1, n_iterations=60, dt=0.3),
        ]
    ),
)
def test_every_method_takes_a_gaussian_hierarchy(method):
    prior = {"mu": gmki.Normal(0, 1), "s": 1, "x": lambda p: gmki.Normal(p["mu"], p["s"])}
    result = gmki.solve(gmki.Problem(lambda p: p["x"], 3.0, noise_std=1, prior=prior), method)
    np.testing.assert_allclose(flat(result.mean), [1, 2], atol=0.01)
    np.testing.assert_allclose(flat(result.std), (2 / 3) ** 0.5, atol=0.01)


@slow
def test_a_likelihood_has_joint_parameters_of_its_own_beside_a_numpy_transform():
    counts, alpha = np.array([3, 0, 7]), np.array([1, 2, 1])

    def log_likelihood(y, prediction, p):
        return jax.scipy.stats.norm.logpdf(y, prediction, 1).sum() + counts @ jnp.log(p["shares"])

    problem = gmki.Problem(
        gmki.BlackBox(np.copy),
        [2.0],
        log_likelihood=log_likelihood,
        noise_prior={"shares": stats.dirichlet(alpha)},
        prior=gmki.PriorTransform(special.ndtri, 1),
    )
    result, after = gmki.solve(problem), stats.dirichlet(alpha + counts)
    log_beta = lambda a: special.gammaln(a).sum() - special.gammaln(a.sum())
    expected = stats.norm.logpdf(2, 0, 2**0.5) + log_beta(alpha + counts) - log_beta(alpha)
    assert result.reliable and result.log_evidence == pytest.approx(expected, abs=0.03)
    np.testing.assert_allclose(flat(result.mean), [1, *after.mean()], atol=0.02)


def problem_with(prior, forward=None):
    return gmki.Problem(forward, [0.6], noise_std=0.15, prior=prior)


def test_a_checkpoint_resumes_with_its_own_transform_and_no_other(tmp_path):
    prior, model = gmki.PriorTransform(triangle, 2), lambda t: t[1:]
    result = told(problem_with(prior), model, tmp_path / "run", method=CHEAP)
    assert_same(result, gmki.solve(problem_with(prior, gmki.BlackBox(model)), CHEAP))
    # Along the diagonal this one has the same values.
    other = gmki.PriorTransform(lambda u: triangle(u[::-1]), 2)
    with pytest.raises(ValueError, match="prior differs"):
        gmki.Inversion.load(tmp_path / "run", problem_with(other))


@slow
def test_runs_are_reused_under_the_same_joint_prior_and_under_another():
    first = gmki.solve(Weighed(*PRIORS["transform"], [0.6], 0.15).problem)
    wider = gmki.PriorTransform(lambda u: 1.5 * triangle(u), 2)
    for case, share in (
        (Weighed(*PRIORS["transform"], [0.6], 0.12), 0.6),
        (Weighed(wider, lambda rng, n: 1.5 * triangle_draws(rng, n), [0.6], 0.15), 1.3),
    ):
        result = gmki.solve(case.problem, reuse=first)
        assert result.reliable and max(case.errors(result).values()) < 0.08
        assert result.n_evaluations < share * first.n_evaluations < len(result.runs) * share


def transform(fn, dim=2):
    return gmki.PriorTransform(fn, dim)


REFUSED = {
    "gives NaN": transform(lambda u: np.log(u - 0.2)),
    "gives NaN.*quantiles": transform(lambda u: u + np.where(abs(u[0] - 0.3) < 0.002, np.nan, 0)),
    "changes its shape": transform(lambda u: np.resize(u, 2 + (u[0] > 0.7))),
    "is random": transform(lambda u: u + np.random.default_rng().random()),
    "fails: IndexError": transform(lambda u: [u[0], u[2]]),
    "only 1 numbers": transform(np.sum),
    "discrete.*solve once for each": transform(lambda u: [u[0], np.floor(3 * u[1])]),
    "is discrete.*evidence": {"n": stats.poisson(3)},
    "returns is discrete": {"a": gmki.LogNormal(0, 1), "n": lambda p: stats.poisson(p["a"])},
    "reads 'b', which does not come earlier": {
        "a": lambda p: gmki.Normal(p["b"], 1),
        "b": gmki.Normal(0, 1),
    },
    "std must be positive": {"a": gmki.Normal(1, 1), "b": lambda p: gmki.Normal(0, p["a"])},
    "returns must be one of": {"a": gmki.Normal(0, 1), "b": lambda p: "twice a"},
    "cannot depend": {"a": gmki.LogNormal(0, 1), "b": lambda p: gmki.Periodic(0, p["a"])},
}


@pytest.mark.parametrize("cause", REFUSED)
def test_a_faulty_prior_is_refused_with_the_cause(cause):
    with pytest.raises((TypeError, ValueError), match=cause):
        problem_with(REFUSED[cause])


def test_numpy_is_refused_only_where_jax_must_see_the_values():
    prior = {"t": gmki.PriorTransform(triangle, 2)}
    problem = problem_with(prior, lambda p: p["t"][1:])
    for refused in (
        lambda: gmki.solve(problem, gmki.GMVI()),
        lambda: CHEAP.step(CHEAP.init(0, problem), problem),
        lambda: gmki.Problem(None, [0], log_likelihood=lambda y, g, p: g * p["t"][0], prior=prior),
    ):
        with pytest.raises(TypeError, match="values of t in JAX.*jax.numpy"):
            refused()
    assert gmki.solve(problem, CHEAP).n_evaluations == 30
    gmki.Problem(None, [0], noise_std=gmki.LogNormal(0, 1), prior=prior)


@pytest.mark.parametrize("distribution", [gmki.Normal([0, 0], 1), gmki.Flat(1), stats.poisson(1)])
def test_only_one_continuous_number_can_be_ordered(distribution):
    with pytest.raises((TypeError, ValueError), match="one number|no quantiles|discrete"):
        gmki.Ordered(distribution, 3)
