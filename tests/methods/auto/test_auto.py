import jax
import numpy as np
import pytest
from scipy import stats

import gmki_jax as gmki
from benchmarks.problems import cases
from benchmarks.problems.traps import TRAPS
from benchmarks.references import grids
from gmki_jax.methods.auto.checks.pareto import tail_index
from tests.helpers import (
    Counted,
    assert_both_modes,
    base_problem,
    linear_problem,
    quick_first,
    slow,
    square_and_identity,
    start_at,
)


def black_box(fn, y, noise, prior):
    return gmki.Problem(gmki.BlackBox(fn), y, noise_std=noise, prior=prior)


@pytest.mark.parametrize("name", cases.PAPER)
@slow
def test_the_papers_problems(name):
    l1, runs = {"four modes": (0.06, 700), "circle": (0.12, 700)}.get(name, (0.02, 700))
    for seed, x64 in enumerate([True, False]):
        with jax.enable_x64(x64):
            case = cases.PAPER[name]()
            result = gmki.solve(case.problem, seed=seed)
        errors = case.errors(result)
        assert (
            errors["L1"] <= l1
            and errors["evidence"] <= 0.03
            and (errors["mass"] <= 0.01 or name == "circle")
        )
        assert (
            result.reliable
            and not result.warnings
            and result.pareto_k < 0.7
            and result.n_evaluations <= runs
        )
        assert len(result.modes) == {"1D C": 1, "1D D": 1, "four modes": 4, "circle": 1}.get(
            name, 2
        )


@slow
@pytest.mark.parametrize("seed", range(3))
def test_four_modes_in_twenty_dimensions(seed):
    case = cases.padded_four_modes(18)
    result = gmki.solve(case.problem, seed=seed)
    assert (
        case.errors(result)["mass"] <= 0.03
        and result.n_evaluations <= 4000
        and len(result.modes) == 4
    )
    assert result.reliable


@pytest.mark.parametrize("name", cases.ROUGH)
@slow
def test_rough_models(name):
    case = cases.ROUGH[name]()
    for seed in range(2):
        result = gmki.solve(case.problem, seed=seed)
        assert_both_modes(result, 0.03)
        assert result.reliable and not cases.is_wrong(case.errors(result))


@pytest.mark.parametrize("budget", quick_first([4, 20, 60, 150, 1000], 3))
def test_small_budgets_are_kept_and_never_wrongly_reliable(budget):
    case = cases.PAPER["four modes"]()
    for seed in range(3):
        model = Counted(lambda t: np.array([t[0] - t[1], t[0] + t[1]]) ** 2)
        result = gmki.solve(
            black_box(model, [4.2297] * 2, 1, case.problem.prior), seed=seed, max_evaluations=budget
        )
        assert result.n_evaluations == model.calls <= budget
        assert result.reliable == (budget >= 400) == (result.warnings == [])
        assert (
            not cases.is_wrong(case.errors(result))
            if result.reliable
            else "Raise max_evaluations" in result.warnings[-1]
        )


@pytest.mark.parametrize("name", ["banana, noise 0.1", "funnel, deviation 3"])
@slow
def test_hard_shapes_are_right_in_few_runs(name):
    case = cases.HARD[name]()
    result = gmki.solve(case.problem)
    assert (
        result.reliable and result.n_evaluations <= 2000 and not cases.is_wrong(case.errors(result))
    )


@slow
def test_while_modes_may_be_missing_the_search_spends_the_budget_and_says_so():
    result = gmki.solve(cases.many_modes().problem, max_evaluations=600)
    assert not result.reliable and result.n_evaluations >= 590
    assert (
        f"modes may be missing. The budget ended at {result.n_evaluations}" in result.warnings[-1]
    )


@pytest.mark.parametrize("name", [x for x in TRAPS if x not in ("short budget", "faint tail")])
@slow
def test_traps_end_reliable_on_most_seeds_and_are_then_right(name):
    """On the hardest traps about one solve in twelve is unreliable. Rounding decides which."""
    traps = [TRAPS[name](np.random.default_rng(seed)) for seed in range(3)]
    solved = [(trap, gmki.solve(trap.problem, seed=seed)) for seed, trap in enumerate(traps)]
    errors = [trap.errors(result) for trap, result in solved if result.reliable]
    assert len(errors) >= 2 and not any(map(cases.is_wrong, errors))


@slow
def test_an_emulator_that_agrees_with_itself_is_not_believed():
    """The model changes when the search is over, so only fresh runs can show that the emulator
    errs.
    """
    inversion = gmki.Inversion(base_problem(None), max_evaluations=520)
    while not inversion.done:
        asked = inversion.ask()
        is_check = (
            inversion.result().n_rounds > 0 and len(asked) >= 100 and abs(asked[:, 1]).mean() < 0.3
        )
        inversion.tell([square_and_identity(t) + [0, 0.1 * is_check] for t in asked])
    assert not inversion.result().reliable and np.nanmax(inversion.result().history.errors) > 0.5


def test_a_budget_that_thins_the_survey_is_not_reliable():
    result = gmki.solve(base_problem(), max_evaluations=330)
    assert not result.reliable and "modes may be missing" in result.warnings[-1]


@slow
def test_mirror_modes_closer_than_a_step_are_both_found():
    forward = lambda t: [(t[0] - 0.3) ** 2, *t[1:]]
    for seed in range(3):
        result = gmki.solve(
            black_box(forward, [0.0025, 1, 1], [3e-4, 0.01, 0.01], gmki.Normal(np.zeros(3), 1)),
            seed=seed,
            max_evaluations=400,
        )
        np.testing.assert_allclose(
            sorted(mode.mean[0] for mode in result.modes), [0.25, 0.35], atol=0.002
        )


@slow
def test_where_no_emulator_passes_true_runs_do_the_work(monkeypatch):
    monkeypatch.setattr("gmki_jax.methods.auto.kriging.emulation.MOST_ROUNDS", 0)
    monkeypatch.setattr("gmki_jax.methods.auto.kriging.regions.learn", lambda *_: None)
    case = cases.HARD["funnel, deviation 1"]()
    result = gmki.solve(case.problem)
    assert (
        result.reliable
        and result.history.stages[-1] == "sample"
        and not cases.is_wrong(case.errors(result))
    )
    assert np.isin(result.predict(20), result.runs.outputs).all()


@pytest.mark.parametrize(("dim", "n_observations"), [(3, 40), (12, 2), (60, 30)])
@slow
def test_linear_problems_get_their_posterior_and_evidence(dim, n_observations):
    problem, mean, cov = linear_problem(dim, n_observations, noise=1.0)
    matrix = np.asarray(jax.jacobian(problem.forward)(np.zeros(dim)))
    evidence = stats.multivariate_normal(cov=matrix @ matrix.T + np.eye(n_observations)).logpdf(
        problem.observations
    )
    result = gmki.solve(problem)
    assert (
        result.reliable
        and len(result.modes) == 1
        and result.log_evidence == pytest.approx(evidence, abs=1e-6)
    )
    np.testing.assert_allclose(result.mean, mean, atol=1e-6)
    np.testing.assert_allclose(result.mixture.cov, cov, atol=1e-6)


@slow
def test_solver_noise_in_many_outputs_is_sampled_as_it_is():
    x = np.linspace(0, 1, 40)
    clean = lambda t: t[0] ** 2 * np.exp(-x) + t[1] * x
    y, prior = (
        np.exp(-x) + 0.1 * np.random.default_rng(0).standard_normal(40),
        gmki.Normal([0, 0], 1),
    )
    expected = gmki.solve(black_box(clean, y, 0.1, prior))
    for seed in range(2):
        result = gmki.solve(
            black_box(lambda t: clean(t) + 0.01 * cases.jitter(t, 40), y, 0.1, prior), seed=seed
        )
        assert_both_modes(result)
        np.testing.assert_allclose(result.std, expected.std, rtol=0.2)
        assert result.reliable and result.r_hat is not None and result.n_evaluations < 12_000


@slow
def test_wild_scales_and_an_idle_parameter():
    scales = np.array([1e6, 1e-9, 3.0])
    result = gmki.solve(
        black_box(lambda t: [(t[0] / 1e6) ** 2, t[1] / 1e-9], [1, 0], 0.1, gmki.Normal(0, scales))
    )
    assert result.reliable
    np.testing.assert_allclose([mode.mass for mode in result.modes], 0.5, atol=0.01)
    np.testing.assert_allclose(result.std / scales, [0.995, 101**-0.5, 1], rtol=0.03)


@slow
def test_a_flat_prior_reaches_a_distant_wide_posterior():
    result = gmki.solve(black_box(lambda t: t, [1e7, -3], [1e5, 0.1], gmki.Flat(2)))
    assert result.reliable and result.log_evidence == pytest.approx(0, abs=1e-3)
    np.testing.assert_allclose([result.mean, result.std], [[1e7, -3], [1e5, 0.1]], rtol=1e-3)


@slow
def test_an_improper_posterior_is_not_reliable():
    result = gmki.solve(black_box(lambda t: t[:1], [1], 0.1, gmki.Flat(2)), max_evaluations=900)
    assert not result.reliable and "proper prior" in result.warnings[0]


@slow
def test_data_that_cannot_be_fitted_get_a_warning():
    result = gmki.solve(black_box(lambda t: [t[0], t[0]], [1, -1], 0.1, gmki.Normal(0, 1)))
    assert not result.reliable and "does not fit the data at the stated noise" in result.warnings[0]


@slow
def test_a_fold_of_the_model_gets_its_true_width():
    result = gmki.solve(black_box(np.square, [-0.1], 0.1, gmki.Normal(0.5, 10)))
    grid = grids.Grid(
        lambda x: -((x[:, 0] ** 2 + 0.1) ** 2) / 0.02 - (x[:, 0] - 0.5) ** 2 / 200, [(-2, 2)]
    )
    assert result.reliable and grid.l1(result.mixture) < 0.02


@slow
def test_init_leads_the_search_to_a_needle():
    problem = black_box(lambda t: np.exp(-(((t - 2) / 1e-3) ** 2)), [1.0], 0.1, gmki.Normal(0, 1))
    assert gmki.solve(problem, init=start_at([2.0005])).mean[0] == pytest.approx(2, abs=1e-3)


def test_runs_come_in_large_batches():
    model = Counted(lambda t: np.column_stack([t[:, 0] ** 2, t[:, 1]]))
    result = gmki.solve(base_problem(model, batched=True))
    # The first round is tried on a few runs first.
    assert result.n_evaluations / model.calls > 40 and result.n_rounds == model.calls - 1


@pytest.mark.parametrize("shape", [-0.3, 0.2, 0.9])
def test_pareto_k_recovers_a_known_tail(shape):
    draws = stats.genpareto(shape).rvs(400_000, random_state=0)
    assert tail_index(np.log(draws)) == pytest.approx(shape, abs=0.1)
