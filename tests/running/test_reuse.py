import numpy as np
import pandas as pd
import pytest

import gmki_jax as gmki
from tests.helpers import (
    Counted,
    assert_both_modes,
    assert_same,
    base_problem,
    base_result,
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


def test_a_mode_that_the_old_data_ruled_out_is_found():
    forward, prior = gmki.BlackBox(lambda t: [t[0] ** 2, t[0]]), gmki.Normal(0, 1)
    old = gmki.solve(gmki.Problem(forward, [1, 1], noise_std=[0.1, 0.01], prior=prior))
    problem = gmki.Problem(forward, np.ma.array([1, 1], mask=[0, 1]), noise_std=0.1, prior=prior)
    assert len(old.modes) == 1
    assert_both_modes(gmki.solve(problem, reuse=old))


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
