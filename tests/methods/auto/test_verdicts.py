"""Cases in which Auto could be wrong and not know it, or could blame the wrong thing."""

import itertools

import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm
from scipy import stats
from scipy.special import logsumexp

import gmki_jax as gmki
from benchmarks.problems.cases import is_wrong
from benchmarks.problems.traps import TRAPS, Trap
from gmki_jax.methods.auto.chains import start
from gmki_jax.methods.auto.chains.sampler import Sampler
from gmki_jax.methods.auto.checks.diagnostics import stray_runs
from gmki_jax.methods.auto.checks.failures import STEADY_RUNS, failures_cluster
from gmki_jax.methods.auto.coverage import FunnelTest
from gmki_jax.methods.auto.gauss_newton import sites_of
from gmki_jax.methods.auto.kriging import emulation
from gmki_jax.methods.auto.stage import Estimate, Kind, Status
from gmki_jax.methods.auto.strategy import AutoState, AutoStrategy
from gmki_jax.methods.interface import Context, TrueDraws
from gmki_jax.mixtures.dense import Draws, from_factors
from tests.helpers import slow
from tests.methods.auto.stages import Bench, revived

GRID = np.linspace(-6, 6, 60_001)


def folded(t):
    return np.column_stack([abs(t[:, 0] - 0.3), t[:, 1:] + 0.2 * np.sin(t[:, 1:])])


def folded_problem(model, dim):
    prior = gmki.Normal(np.zeros(dim), 1)
    return gmki.Problem(
        gmki.BlackBox(model, batched=True), np.ones(dim), noise_std=0.1, prior=prior
    )


def folded_truth(dim):
    """The log evidence, and the mass of the upper mode."""
    outputs = folded(np.column_stack([GRID, GRID]))
    densities = stats.norm.pdf(GRID)[:, None] * stats.norm.pdf(outputs, 1, 0.1)
    first, other = np.trapezoid(densities, GRID, axis=0)
    upper = densities[GRID > 0.3, 0].sum() / densities[:, 0].sum()
    return np.log(first) + (dim - 1) * np.log(other), upper


def losing(lost, first, model=folded):
    """From the `first` run on, the model loses the rows that `lost(rng, n)` marks."""
    rng, counter = np.random.default_rng(1), itertools.count()

    def flaky(t):
        is_late = np.array([next(counter) >= first for _ in t])
        return np.where((is_late & lost(rng, len(t)))[:, None], np.nan, model(t))

    return flaky


LOSSES = {
    "at random": lambda rng, n: rng.random(n) < 0.3,
    "the last rows": lambda rng, n: np.arange(n) >= 0.7 * n,
    "middle rows": lambda rng, n: abs(np.arange(n) / n - 0.3) < 0.15,
}


@pytest.mark.parametrize("first", [150, 300])
@pytest.mark.parametrize("loss", LOSSES)
@pytest.mark.parametrize("exact_draws", [None, pytest.param(400, marks=slow)])
def test_accidents_that_begin_midway_bias_nothing(exact_draws, loss, first):
    problem = folded_problem(losing(LOSSES[loss], first), 3)
    result = gmki.solve(problem, gmki.Auto(exact_draws=exact_draws))
    log_evidence, upper = folded_truth(3)
    assert result.reliable and result.n_failed > 20
    assert result.log_evidence == pytest.approx(log_evidence, abs=0.1)
    assert (result.sample(20_000)[:, 0] > 0.3).mean() == pytest.approx(upper, abs=0.04)


@pytest.mark.parametrize("has_accidents", [False, True])
def test_a_failing_region_is_cut_out_and_accidents_beside_it_are_named(has_accidents):
    bounded = lambda t: np.where(t[:, :1] > 0.3, np.nan, folded(t))
    model = losing(LOSSES["at random"], 300 if has_accidents else np.inf, bounded)
    result = gmki.solve(folded_problem(model, 2), max_evaluations=2500)
    assert result.reliable != has_accidents
    assert ("Retry a failed run" in result.warnings[0]) == has_accidents
    log_evidence, upper = folded_truth(2)
    assert has_accidents or abs(result.log_evidence - log_evidence - np.log(1 - upper)) < 0.05


@pytest.mark.parametrize("dim", [2, 30])
def test_a_rate_of_failure_that_changes_with_time_is_no_region(dim):
    rng, is_late = np.random.default_rng(0), np.arange(3000) > 1000
    points = rng.normal(size=(3000, dim)) * np.where(is_late, 0.2, 1)[:, None] + is_late[:, None]
    accidents = is_late & (rng.random(3000) < 0.3)
    assert failures_cluster(points, accidents)
    assert not failures_cluster(points, accidents, STEADY_RUNS)
    assert failures_cluster(points, accidents | (points[:, 0] > 1.2), STEADY_RUNS)


def test_runs_that_swap_their_outputs_are_named_and_the_budget_is_not_blamed():
    rng = np.random.default_rng(0)

    def swapping(t):
        rows = np.arange(len(t))
        return folded(t)[np.where(rng.random(len(t)) < 0.1, rows - 1, rows)]

    result = gmki.solve(folded_problem(swapping, 2), max_evaluations=2000)
    assert not result.reliable and "Its runs do not repeat" in result.warnings[0]


@pytest.mark.parametrize("noise", [0.5, gmki.LogNormal(0, 1)])
def test_a_model_whose_outputs_never_change_is_named(noise):
    model, prior = gmki.BlackBox(lambda t: [1.0, 2.0]), gmki.Uniform([0, 0], 1)
    result = gmki.solve(gmki.Problem(model, [1.2, 1.9], noise_std=noise, prior=prior))
    assert not result.reliable and "same outputs in all" in result.warnings[0]


CURVES = {
    "line": (lambda w, x: w * x, gmki.Normal(0, 0.1), 1.2),
    "growth": (lambda w, x: np.exp(w * x), gmki.Normal(0, 0.1), 1.3),
    "line through a skewed prior": (lambda w, x: w * x, stats.gamma(2, scale=0.02), 1.5),
}


@pytest.mark.parametrize("name", CURVES)
def test_the_search_finds_a_close_fit_that_unknown_noise_would_explain_away(name):
    (curve, prior, truth), x = CURVES[name], np.linspace(-1, 1, 40)
    y = curve(truth, x) + 0.01 * np.random.default_rng(0).normal(size=len(x))
    model = gmki.BlackBox(lambda p: curve(p["w"][:, None], x), batched=True)
    problem = gmki.Problem(model, y, noise_std=gmki.LogNormal(-1, 2), prior={"w": prior})
    bench = Bench(problem)
    bench.drive(bench.search, 1000, revived)
    heaviest = max(bench.inputs.peaks, key=lambda peak: peak.fit.log_mass)
    found = bench.space.standard_values(heaviest.fit.point[None])[0, 0]
    assert found == pytest.approx(truth, abs=0.02)


def test_no_run_is_spent_on_a_closer_fit_where_the_prior_agrees_with_the_data():
    x = np.linspace(-1, 1, 40)
    y = x + 0.01 * np.random.default_rng(0).normal(size=len(x))
    model, prior = gmki.BlackBox(lambda t: t * x, batched=True), gmki.Normal([0], 1)
    bench = Bench(gmki.Problem(model, y, noise_std=gmki.LogNormal(-1, 2), prior=prior)).searched()
    assert bench.search.is_settled(bench.inputs) and not bench.search.close_fit.n_steps


def centred(last, n_groups, noise):
    """A centred hierarchy, whose density grows as the groups' scatter falls, and beside it one
    more parameter of which `last` is observed."""
    y = np.r_[2 * np.random.default_rng(0).normal(size=n_groups), 1]

    def log_likelihood(y, outputs, p):
        fit = norm.logpdf(y, outputs, np.r_[np.ones(n_groups), noise]).sum()
        groups = outputs[:-1]
        return fit + (norm.logpdf(groups, 0, p["scatter"]) - norm.logpdf(groups, 0, 4)).sum()

    model = lambda p: jnp.concatenate([p["groups"], last(p["x"])[..., None]], axis=-1)
    return gmki.Problem(
        model,
        y,
        prior={"groups": gmki.Normal(np.zeros(n_groups), 4), "x": gmki.Normal(0, 1)},
        noise_prior={"scatter": gmki.LogNormal(0, 1.5)},
        log_likelihood=log_likelihood,
    )


@pytest.mark.parametrize(
    ("starts", "sampled", "passes"),
    [([1, 1], [1], True), ([1, -1], [1], False), ([1, -1], [1, -1], True)],
)
def test_starts_down_a_funnel_vouch_only_for_an_answer_with_all_their_modes(
    starts, sampled, passes
):
    problem = centred(jnp.square, 10, 0.01)
    bench, y = Bench(problem), np.asarray(problem.observations)[:-1]
    deep = bench.run(np.array([[*(1e-4 * y), x, -5] for x in starts]))
    for site in sites_of(bench.likelihood, deep.points, deep.outputs):
        bench.search.basins.follow(bench.likelihood, site)
    means = np.array([[*(y / 6), x, 0.2] for x in sampled])
    factors = np.tile(np.diag([*[0.2] * 10, 0.005, 0.3]), (len(means), 1, 1))
    answer = Estimate(from_factors(np.log(np.ones(len(means)) / len(means)), means, factors))
    middle = bench.run(means)
    level = bench.space.totals(means, middle.misfits).max() + bench.space.dim / 2
    test = revived(FunnelTest(0, level, len(starts)))
    test.absorb(bench.inputs, bench.run(test.points(bench.inputs, bench.search.basins, answer)))
    assert test.has_passed == passes


@pytest.mark.parametrize(
    ("n_starts", "sides", "is_settled"), [(10, [1], True), (9, [1], False), (10, [1, -1], False)]
)
def test_the_search_ends_once_enough_starts_are_down_the_funnel_of_the_answer(
    n_starts, sides, is_settled
):
    """The chains' answer is one mode, made of true runs, and the strategy judges it by itself."""
    problem = centred(jnp.square, 10, 0.01)
    bench, y = Bench(problem), np.asarray(problem.observations)[:-1]
    starts = np.resize(sides, n_starts)
    deep = bench.run(np.array([[*(1e-4 * y), x, -5] for x in starts]))
    for site in sites_of(bench.likelihood, deep.points, deep.outputs):
        bench.search.basins.follow(bench.likelihood, site)
    bench.drive(bench.search, 11 * n_starts + 8)
    factors = np.diag([*[0.2] * 10, 0.005, 0.3])[None]
    mixture = from_factors(np.zeros(1), np.array([[*(y / 6), 1, 0.2]]), factors)
    drawn, weights = bench.run(np.asarray(mixture.sample(0, 50))), np.full(50, 0.02)
    answer = Estimate(mixture, Draws(drawn.points, weights), faults=[], r_hat=1.0)
    answer.true_draws = TrueDraws(drawn.runs, weights)
    answer.log_evidence = bench.inputs.log_masses().max() + 10
    chains = Sampler(answer, status=Status.PASSED, is_from_prior=True)
    revision, strategy = bench.search.basins.revision, AutoStrategy(bench.statement, 1e-16)
    state = AutoState(np.zeros(2, int), bench.search, None, chains, False, revision=revision)
    context = Context(bench.archive, bench.likelihood, len(bench.archive), 20_000, bench.capacity)
    while (points := strategy.request(state, context)) is not None and not state.searching:
        strategy.absorb(state, context, bench.run(points))
    assert (points is None) == state.is_settled(bench.inputs) == is_settled


@slow
def test_a_reliable_answer_beside_a_funnel_has_both_modes():
    problem = centred(lambda x: (x - 0.3) ** 2, 24, 0.002)
    result, upper = gmki.solve(problem), 1 / (1 + np.exp(0.6))
    share = (result.sample(8000)["x"] > 0).mean()
    assert not result.reliable or share == pytest.approx(upper, abs=0.05)
    assert result.reliable or "Raise" in result.warnings[0] or "funnel" in result.warnings[-1]


@pytest.mark.parametrize("step", ["adapt", "polish"])
def test_kriging_gives_up_when_its_algebra_breaks(step, monkeypatch):
    monkeypatch.setattr(emulation, step, lambda *_: np.linalg.cholesky(-np.eye(2)))
    bench = Bench(folded_problem(folded, 2)).searched()
    stage = bench.drive(emulation.Emulation.start(bench.inputs), between=revived)
    assert stage.status == Status.GAVE_UP and stage.estimate.faults is None


@slow
def test_fewer_data_than_parameters_with_unknown_noise_are_solved():
    rng = np.random.default_rng(0)
    matrix = rng.normal(size=(12, 18)) / 4
    y, prior = matrix @ rng.normal(size=18), gmki.Normal(np.zeros(18), 1)
    model = gmki.BlackBox(lambda t: t @ matrix.T, batched=True)
    result = gmki.solve(gmki.Problem(model, y, noise_std=stats.expon(), prior=prior))
    levels = np.linspace(0.002, 4, 1000)
    covariances = matrix @ matrix.T + levels[:, None, None] ** 2 * np.eye(12)
    terms = [stats.multivariate_normal.logpdf(y, cov=cov) for cov in covariances] - levels
    log_evidence = logsumexp(terms) + np.log(levels[1] - levels[0])
    assert result.log_evidence == pytest.approx(log_evidence, abs=0.2)


@pytest.mark.parametrize("dim", [3, 27])
def test_the_smallest_budgets_give_an_unreliable_result_and_no_error(dim):
    for budget in range(dim + 2, dim + 14, 2):
        result = gmki.solve(
            folded_problem(folded, dim), gmki.Auto(exact_draws=1), max_evaluations=budget
        )
        assert not result.reliable and result.n_evaluations <= budget


def bent(slope):
    """A ridge along b = −1, which rises with this slope from a = 1.3."""
    return Trap(lambda t: [t[1] + 1 - slope * np.maximum(t[0] - 1.3, 0)], [0], 0.04)


@pytest.mark.parametrize("slope", [0, 1])
def test_a_gaussian_is_not_exact_if_a_few_of_its_draws_fall_off_the_ridge(slope):
    bench = Bench(bent(slope).problem).searched()
    seeds = start.seeds_of(bench.inputs, None)
    for rng in map(np.random.default_rng, range(5)):
        batch = bench.run(start.first_points(bench.inputs, seeds, rng))
        assert start.begun(bench.inputs, seeds, batch, rng)[1] == (slope == 0)


@pytest.mark.parametrize(
    ("slope", "misfit", "faults"), [(0, None, []), (1, None, [(Kind.FAR_TAIL, "b")]), (0, -9, [])]
)
def test_a_run_that_fits_well_far_from_the_draws_shows_a_tail(slope, misfit, faults):
    """The last case is a funnel's neck: a far run that is higher than the draws."""
    bench = Bench(bent(slope).problem).searched()
    far = bench.run(np.array([[2, -0.3], [4, -1], [np.nan, np.nan]]))
    bench.archive.misfits[far.runs[0]] = misfit or far.misfits[0]
    straight, weights = bench.inputs.laplace(), np.full(2000, 1 / 2000)
    normal = np.random.default_rng(0).normal(size=(2000, 2))
    drawn = bench.run(straight.means[0] + normal @ straight.factors[0].T)
    estimate = Estimate(
        straight,
        Draws(drawn.points, weights),
        log_evidence=logsumexp(bench.inputs.log_masses()),
        true_draws=TrueDraws(drawn.runs, weights),
    )
    assert [(fault.kind, fault.subject) for fault in stray_runs(bench.inputs, estimate)] == faults


@slow
def test_chains_that_miss_a_faint_bent_tail_do_not_pass():
    for seed in range(4):
        trap = TRAPS["faint tail"](np.random.default_rng(seed))
        bench = Bench(trap.problem, seed=seed).searched()
        estimate = bench.drive(Sampler(Estimate(bench.inputs.laplace())), 8000).estimate
        points, weights = estimate.draws
        spread = np.sqrt(np.cov(points.T, aweights=weights).diagonal())
        assert estimate.faults or not is_wrong({"std": abs(spread / trap.grid().std - 1).max()})
