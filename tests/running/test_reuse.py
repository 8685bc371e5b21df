from contextlib import nullcontext

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import gmki_jax as gmki
from gmki_jax.running.reuse import reused
from tests.helpers import (
    Counted,
    assert_both_modes,
    assert_same,
    base_problem,
    base_result,
    slow,
    square_and_identity,
    told,
)


@pytest.fixture
def earlier():
    return base_result()


def revised(model=square_and_identity, **changes):
    stated = {"observations": [1.0, 0.0], "noise_std": 0.1, "prior": gmki.Normal([0.0, 0.0], 1.0)}
    return gmki.Problem(gmki.BlackBox(model), **stated | changes)


def test_runs_hold_every_call(earlier):
    runs = earlier.runs
    assert len(runs) == earlier.n_evaluations and not runs.failed.any() and runs.n_dropped == 0
    np.testing.assert_array_equal(runs.outputs, list(map(square_and_identity, runs.parameters)))


@pytest.mark.parametrize(
    ("changes", "share"),
    [
        ({"noise_std": 0.13}, 0.4),
        ({"noise_std": 0.07}, 0.4),
        ({"observations": [0.25, 1.0]}, 1.05),
        ({"prior": gmki.Uniform([-0.5, -1], [3, 1])}, 1.05),
    ],
)
@slow
def test_a_revised_problem_gets_the_fresh_answer_for_less(earlier, changes, share):
    model = Counted()
    again, fresh = (
        gmki.solve(revised(model, **changes), reuse=earlier),
        gmki.solve(revised(**changes)),
    )
    assert again.reliable and len(again.modes) == len(fresh.modes)
    assert again.n_evaluations == model.calls <= share * fresh.n_evaluations
    assert len(again.runs) > earlier.n_evaluations
    np.testing.assert_allclose((again.mean - fresh.mean) / fresh.std, 0, atol=0.02)
    assert again.log_evidence == pytest.approx(fresh.log_evidence, abs=0.01)


@slow
def test_a_mode_that_the_old_data_ruled_out_is_found():
    forward, prior = gmki.BlackBox(lambda t: [t[0] ** 2, t[0]]), gmki.Normal(0, 1)
    old = gmki.solve(gmki.Problem(forward, [1, 1], noise_std=[0.1, 0.01], prior=prior))
    problem = gmki.Problem(forward, np.ma.array([1, 1], mask=[0, 1]), noise_std=0.1, prior=prior)
    assert len(old.modes) == 1
    assert_both_modes(gmki.solve(problem, reuse=old))


@slow
def test_a_path_and_ask_and_tell_give_the_same(earlier, tmp_path):
    earlier.save(tmp_path / "old")
    expected = gmki.solve(revised(noise_std=0.13), reuse=earlier)
    assert_same(
        gmki.solve(revised(noise_std=0.13), reuse=tmp_path / "old", checkpoint=tmp_path / "new"),
        expected,
    )
    assert_same(
        told(revised(noise_std=0.13), square_and_identity, tmp_path / "state", reuse=earlier),
        expected,
    )


@slow
def test_the_users_own_runs_are_not_paid_for_again(earlier):
    table = pd.DataFrame(earlier.runs.parameters, columns=["a", "b"])[["b", "a"]]
    model = Counted(lambda p: [p["a"] ** 2, p["b"]])
    problem = revised(model, prior={"a": gmki.Normal(0, 1), "b": gmki.Normal(0, 1)})
    result = gmki.solve(problem, reuse=(table, earlier.runs.outputs), max_evaluations=250)
    assert result.reliable and len(result.modes) == 2 and model.calls == result.n_evaluations <= 250


def test_gmki_finds_its_own_runs_again():
    first = gmki.solve(base_problem(), gmki.GMKI(n_iterations=3))
    again = gmki.solve(base_problem(), gmki.GMKI(n_iterations=4), reuse=first)
    assert again.n_evaluations == 4 + 15
    np.testing.assert_array_equal(
        again.mean, gmki.solve(base_problem(), gmki.GMKI(n_iterations=4)).mean
    )


def test_another_model_is_refused_after_a_few_runs(earlier, tmp_path):
    model = Counted(lambda t: square_and_identity(t) + 0.05)
    with pytest.raises(ValueError, match="answers otherwise"):
        gmki.solve(revised(model), reuse=earlier, checkpoint=tmp_path / "run")
    assert model.calls == 4 and not any(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("reuse", "message"),
    [
        (3, "reuse must be"),
        ((np.zeros((5, 3)), np.zeros((5, 2))), "shape"),
        ((np.zeros((5, 2)), np.zeros((4, 2))), "a row for each run"),
        (({"a": np.zeros(5)}, np.zeros((5, 2))), "parameters"),
        ((np.zeros((5, 2)), np.full((5, 2), np.nan)), "None of the runs"),
    ],
)
def test_bad_reuse_is_refused_before_any_run(reuse, message):
    model = Counted()
    with pytest.raises((TypeError, ValueError), match=message):
        gmki.solve(revised(model), reuse=reuse)
    assert model.calls == 0


def vouched_hits(problem, earlier):
    return reused(earlier, problem.statement).landmarks.hits.sum()


@pytest.mark.parametrize(
    ("changes", "is_covered"),
    [
        ({}, True),
        ({"noise_std": 0.06}, True),
        ({"prior": gmki.Normal([0.05, 0], 1.02)}, True),
        ({"noise_std": 0.01}, False),
        ({"noise_std": [0.1, 0.15]}, False),
        ({"observations": [1.0, 0.01]}, False),
        ({"observations": np.ma.array([1.0, 0], mask=[0, 1])}, False),
        ({"prior": gmki.Normal([0, 0], 1.2)}, False),
        ({"prior": gmki.Normal([0, 0], 0.8)}, False),
        ({"prior": gmki.Flat(2)}, False),
        ({"prior": stats.truncnorm([-9, -9], 9)}, False),
    ],
)
def test_an_old_search_counts_only_where_it_covered_the_new_problem(earlier, changes, is_covered):
    assert (vouched_hits(revised(**changes), earlier) > 0) == is_covered


@slow
def test_ground_that_a_prior_has_gained_is_searched():
    times = np.array([0.5, 1, 1.5, 2])  # The frequencies 1.7 and 4π − 1.7 fit equally well.
    model = gmki.BlackBox(lambda t: np.cos(t * times), batched=True)
    old, new = (
        gmki.Problem(model, np.cos(1.7 * times), noise_std=0.05, prior=gmki.Uniform(0, high))
        for high in (10, 12)
    )
    result = gmki.solve(new, reuse=gmki.solve(old))
    assert result.reliable and (result.sample(4000) > 10).mean() == pytest.approx(0.5, abs=0.03)


@pytest.mark.parametrize("change", ["fixed", "masked", "ignored", "repaired", None])
def test_a_model_that_differs_where_no_data_judge_it_is_another_model(change):
    def problem(how):
        forecast = {"masked": 2.0, "ignored": 2.0, "repaired": np.nan}.get(how, 1.0)
        model = gmki.BlackBox(lambda p: [p["a"], forecast * p["a"]])
        prior = {"a": gmki.Normal(0, 1), "pumping": [0, 1 + (how == "fixed")]}
        if change == "ignored":
            terms = lambda y, g, p: -((y - g[0]) ** 2) / 0.02
            return gmki.Problem(model, 1.0, log_likelihood=terms, prior=prior)
        return gmki.Problem(model, np.ma.array([1.0, 0], mask=[0, 1]), noise_std=0.1, prior=prior)

    old = gmki.solve(problem(change), max_evaluations=25)
    refused = pytest.raises(ValueError, match="another model") if change else nullcontext()
    with refused:
        assert gmki.solve(problem(None), reuse=old, max_evaluations=10).n_evaluations >= 4
