"""Caps on rounds and time, the hand-over to EnsembleGMKI, and resuming under other caps."""

import itertools

import jax
import numpy as np
import pytest

import gmki_jax as gmki
from gmki_jax.methods.interface import Caps
from tests.helpers import (
    Counted,
    assert_same,
    base_problem,
    base_result,
    linear_problem,
    slow,
    told,
)

LINEAR, MEAN, _ = linear_problem(10, 6)
SMALL = gmki.EnsembleGMKI(n_components=2, n_members=24, n_iterations=8)


def boxed(model=LINEAR.forward, **options):
    box = gmki.BlackBox(model, **options)
    return gmki.Problem(box, LINEAR.observations, noise_std=0.5, prior=LINEAR.prior)


@pytest.fixture
def timed(monkeypatch):
    """Makes a model each of whose runs takes one second of a clock that nothing else moves."""

    def model(fn):
        counted = Counted(fn)
        monkeypatch.setattr("gmki_jax.running.clock.monotonic", lambda: counted.calls)
        return counted

    return model


@pytest.mark.parametrize(
    ("dim", "caps", "exact_draws", "name"),
    [
        (500, Caps(), None, "Auto"),
        (501, Caps(), None, "EnsembleGMKI"),
        (501, Caps(), 400, "Auto"),
        (100, Caps(2000, 20), 400, "Auto"),
        (100, Caps(9999), None, "EnsembleGMKI"),
        (100, Caps(10_000, 150), None, "Auto"),
        (100, Caps(None, 149), None, "EnsembleGMKI"),
        (8, Caps(800, 30), None, "Auto"),
        (8, Caps(None, 29), None, "EnsembleGMKI"),
        (8, Caps(150), None, "Auto"),
    ],
)
def test_the_rule_of_the_hand_over(dim, caps, exact_draws, name):
    prior, auto = gmki.Normal(np.zeros(dim), 1), gmki.Auto(exact_draws=exact_draws)
    gaussian = gmki.Problem(None, [0.0], noise_std=gmki.LogNormal(0, 1), prior=prior)
    assert type(auto.chosen(gaussian.statement, caps)).__name__ == name
    assert auto.chosen(gmki.Problem.from_log_likelihood(None, prior).statement, caps) is auto


@pytest.mark.parametrize("method", [gmki.GMKI(n_iterations=4), gmki.Auto(exact_draws=400)])
def test_a_cap_on_rounds_stops_any_method_and_a_larger_one_goes_on(method, tmp_path):
    model, path = Counted(), tmp_path / "run.npz"
    for rounds in (2, 3):
        result = gmki.solve(base_problem(model), method, max_rounds=rounds, checkpoint=path)
        assert result.n_rounds == rounds and result.n_evaluations == model.calls
        assert not result.reliable and result.warnings[0].startswith("Raise max_rounds")
    assert_same(result, gmki.solve(base_problem(), method, max_rounds=3))


def test_many_guesses_do_not_use_up_a_small_budget():
    guesses = np.random.default_rng(0).normal(size=(100, 10))
    assert len(gmki.Inversion(boxed(), init=guesses, max_evaluations=384).ask()) == 24


def test_a_cap_that_is_just_enough_changes_nothing():
    method = gmki.GMKI(n_iterations=2)
    result = gmki.solve(base_problem(), method, max_rounds=2, max_seconds=1e6)
    assert_same(result, base_result(method))
    assert not result.warnings


def test_ask_and_tell_keeps_its_cap_on_rounds_in_its_file(tmp_path):
    method, model = gmki.GMKI(n_iterations=4), Counted()
    result = told(base_problem(None), model, tmp_path / "state.npz", method=method, max_rounds=2)
    assert result.n_rounds == 2
    assert not gmki.Inversion.load(tmp_path / "state.npz", base_problem(None), max_rounds=3).done


def test_time_stops_a_round_and_the_same_call_finishes_it(timed, tmp_path):
    model, method = timed(Counted().fn), gmki.GMKI(n_iterations=2)
    solve = lambda: gmki.solve(
        base_problem(model), method, max_seconds=19.5, checkpoint=tmp_path / "run.npz"
    )
    assert solve().warnings[0].startswith("Raise max_seconds") and model.calls == 20
    assert_same(solve(), base_result(method))
    assert model.calls == 30


@pytest.mark.parametrize("caps", [{"max_rounds": 0}, {"max_rounds": 2.5}, {"max_seconds": -1}])
def test_bad_caps_are_refused(caps):
    with pytest.raises((TypeError, ValueError), match=next(iter(caps))):
        gmki.solve(base_problem(), **caps)


@slow
def test_a_slow_model_is_handed_over_and_ends_in_time_with_realisations(timed):
    model = timed(LINEAR.forward)
    result = gmki.solve(boxed(model), max_seconds=900)
    assert result.method == "EnsembleGMKI" and model.calls == len(result.runs) <= 900
    np.testing.assert_allclose(result.mean, MEAN, atol=1e-4)
    assert np.isfinite(result.predict(10)).all()


@slow
def test_every_round_is_full_under_a_cap_on_rounds():
    sizes = []

    def model(rows):
        sizes.append(len(rows))
        return jax.vmap(LINEAR.forward)(rows)

    result = gmki.solve(boxed(model, batched=True), max_evaluations=800, max_rounds=8)
    assert result.method == "EnsembleGMKI" and sizes == [100] * result.n_rounds


@slow
def test_under_a_cap_on_rounds_the_search_takes_stencils_and_not_single_runs():
    matrix, sizes = np.random.default_rng(0).normal(size=(20, 14)), {None: [], 1000: []}
    for cap, seen in sizes.items():
        model = lambda rows, seen=seen: seen.append(len(rows)) or np.sinh(rows @ matrix.T / 3)
        box, prior = gmki.BlackBox(model, batched=True), gmki.Normal(np.zeros(14), 1)
        problem = gmki.Problem(box, np.sinh(matrix[:, 0]), noise_std=0.01, prior=prior)
        assert gmki.solve(problem, max_rounds=cap).reliable
    assert sum(n < 14 for n in sizes[1000]) < sum(n < 14 for n in sizes[None])


@slow
def test_larger_caps_keep_the_runs_and_may_bring_auto_back(tmp_path):
    model, counts = Counted(lambda theta: np.sinh(LINEAR.forward(theta))), []
    for rounds, name in [(4, "EnsembleGMKI"), (12, "EnsembleGMKI"), (None, "Auto")]:
        result = gmki.solve(boxed(model), max_rounds=rounds, checkpoint=tmp_path / "run.npz")
        assert result.method == name and model.calls == result.n_evaluations == len(result.runs)
        counts.append(model.calls)
    assert result.reliable and counts[0] < counts[1] < counts[2]


def stopping_at(count, calls):
    def model(theta):
        if next(calls) == count:
            raise KeyboardInterrupt
        return np.tanh(LINEAR.forward(theta))

    return model


@pytest.mark.parametrize(
    "count", [100, pytest.param(10, marks=slow), pytest.param(230, marks=slow)]
)
def test_an_interrupted_ensemble_resumes_to_the_same_bits(count, tmp_path):
    whole = gmki.solve(boxed(stopping_at(-1, itertools.count())), SMALL)
    problem = boxed(stopping_at(count, calls := itertools.count()))
    with pytest.raises(KeyboardInterrupt):
        gmki.solve(problem, SMALL, checkpoint=tmp_path / "run.npz")
    assert "not finished" in gmki.load(tmp_path / "run.npz").warnings[0]
    result = gmki.solve(problem, SMALL, checkpoint=tmp_path / "run.npz")
    assert_same(result, whole)
    np.testing.assert_array_equal(result.predict(24), whole.predict(24))
    assert next(calls) == whole.n_evaluations + 1


@slow
def test_an_interrupted_run_loses_none_of_its_journal_to_larger_caps(tmp_path):
    problem, path = boxed(stopping_at(100, calls := itertools.count())), tmp_path / "run.npz"
    with pytest.raises(KeyboardInterrupt):
        gmki.solve(problem, max_evaluations=300, checkpoint=path)
    result = gmki.solve(problem, max_evaluations=900, checkpoint=path)
    assert next(calls) == result.n_evaluations + 1 == len(result.runs) + 1 > 300


@slow
def test_ask_and_tell_and_workers_give_the_ensembles_bits(tmp_path):
    expected = gmki.solve(boxed(), SMALL)
    assert_same(told(boxed(), LINEAR.forward, tmp_path / "state.npz", method=SMALL), expected)
    assert_same(gmki.solve(boxed(workers=2), SMALL), expected)


@slow
@pytest.mark.parametrize("way", ["init", "reuse", "warm_start"])
def test_earlier_knowledge_puts_a_component_on_each_mode(way):
    earlier = gmki.solve(gmki.problems.four_modes(), gmki.EnsembleGMKI())
    given = np.array([mode.mean for mode in earlier.modes]) if way == "init" else earlier
    method = gmki.EnsembleGMKI(n_members=64, n_iterations=4)
    result = gmki.solve(gmki.problems.four_modes(), method, **{way: given})
    masses = [[mode.mass for mode in found.modes] for found in (result, earlier)]
    np.testing.assert_allclose(*masses, atol=0.03)
    assert gmki.solve(gmki.problems.four_modes(), **{way: given}).reliable
