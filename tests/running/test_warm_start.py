"""A similar model's result guides a run, and decides nothing."""

import functools

import numpy as np
import pytest

import gmki_jax as gmki
from benchmarks import warm
from benchmarks.problems import cases
from gmki_jax.emulators import network
from gmki_jax.methods.auto.chains import guide
from gmki_jax.methods.auto.stage import Lessons
from gmki_jax.methods.auto.transfer import Transfer
from gmki_jax.methods.interface import WarmStart
from gmki_jax.mixtures.dense import from_factors
from tests.helpers import (
    CHEAP,
    assert_both_modes,
    assert_same,
    base_problem,
    base_result,
    slow,
    square_and_identity,
    told,
)
from tests.methods.auto.stages import Bench, revived


@functools.cache
def solved(name, crowded=False):
    coarse, fine = warm.pair(name, np.random.default_rng(0), crowded)
    earlier = gmki.solve(coarse.problem)
    return earlier, fine, gmki.solve(fine.problem, warm_start=earlier)


@pytest.mark.parametrize("name", warm.PAIRS)
def test_the_answer_is_the_fine_models_whatever_the_coarse_one_was(name):
    _, fine, result = solved(name)
    assert result.reliable and max(fine.errors(result).values()) < 0.05
    runs = result.runs
    assert len(runs) == result.n_evaluations
    true = fine.outputs(np.column_stack(list(runs.parameters.values())))
    np.testing.assert_array_equal(runs.outputs, true)


def test_the_search_is_made_again_even_for_the_same_model():
    """No runs that agree can show that the new model has not split a mode between them."""
    earlier = base_result()
    result = gmki.solve(base_problem(), warm_start=earlier)
    assert_both_modes(result)
    surveyed = earlier.runs.parameters[:100]
    assert np.isin(surveyed, result.runs.parameters).all()
    searched = lambda one: one.history.n_evaluations[one.history.stages == "search"][-1]
    assert searched(result) > 0.6 * searched(earlier)


@slow
@pytest.mark.parametrize(("name", "share"), [("close", 1), ("lacks a mode", np.inf)])
def test_the_chains_take_a_warm_start(name, share):
    earlier, fine, result = solved(name, True)
    assert result.reliable and not cases.is_wrong(fine.errors(result))
    assert result.n_evaluations < share * earlier.n_evaluations


def test_a_file_serves_and_ask_and_tell_give_the_same(tmp_path):
    base_result().save(tmp_path / "coarse")
    fine = lambda t: np.add(square_and_identity(t), 0.01)
    result = gmki.solve(base_problem(fine), warm_start=base_result())
    assert_same(
        told(base_problem(None), fine, tmp_path / "state", warm_start=tmp_path / "coarse"), result
    )


@pytest.mark.parametrize("prior", [gmki.Normal([0, 0], 1), gmki.Uniform([-3, -1], [3, 1])])
def test_gmki_starts_with_a_component_on_each_mode(prior):
    problem = gmki.Problem(base_problem().forward, [1, 0], noise_std=0.1, prior=prior)
    assert_both_modes(gmki.solve(problem, CHEAP, warm_start=base_result()))


@pytest.mark.parametrize(
    ("y", "prior", "cause"),
    [
        ([1, 0], gmki.Normal([0, 0, 0], 1), "warm_start's theta"),
        ([1, 0], {"a": gmki.Normal([0, 0], 1)}, "model takes"),
        ([1, 0, 0], gmki.Normal([0, 0], 1), "outputs of the shapes"),
    ],
)
def test_other_parameters_or_outputs_are_refused(y, prior, cause):
    with pytest.raises(ValueError, match=cause):
        gmki.Inversion(gmki.Problem(None, y, noise_std=1, prior=prior), warm_start=base_result())
    with pytest.raises(TypeError, match="warm_start must be"):
        gmki.Inversion(base_problem(), warm_start=base_result().mixture)


def transferred(coarse, fine, dim=30):
    """From 200 runs of the prior, and 1,000 in a mode of deviation 0.1."""
    model, prior = gmki.BlackBox(fine, batched=True), gmki.Normal(np.zeros(dim), 1)
    bench = Bench(gmki.Problem(model, np.zeros(dim), noise_std=0.1, prior=prior))
    points = np.random.default_rng(0).normal(size=(1200, dim))
    outputs = coarse(points := points * np.repeat([1, 0.1], [200, 1000])[:, None])
    mixture = from_factors(np.zeros(1), np.zeros((1, dim)), 0.1 * np.eye(dim)[None])
    old = WarmStart(points, outputs, (outputs**2).sum(1) / 0.02, points[:1], None, mixture)
    stage = bench.drive(Transfer(old), between=revived)
    assert len(bench.archive) == 93 and len(stage.lessons.points) == 1000
    return stage, stage.lessons.outputs - fine(stage.lessons.points)


@pytest.mark.parametrize("change", [0.02, 1.0])
def test_a_linear_change_in_one_output_of_many_is_corrected(change):
    fine = lambda t: t + change * np.outer(t[:, 1], np.eye(30)[0])
    assert abs(transferred(lambda t: t, fine)[1]).max() < 1e-9


@pytest.mark.parametrize(("apart", "share"), [(1.6, 0.3), (2.5, 0.99)])
def test_another_modes_lessons_do_not_crowd_out_a_regions_own(apart, share, monkeypatch):
    dim, rng, taught = 30, np.random.default_rng(0), []
    monkeypatch.setattr(guide, "WINDOW", 500)
    monkeypatch.setattr(network, "fit", lambda scaling, layers, points, *_: taught.extend(points))
    model, prior = gmki.BlackBox(np.abs, batched=True), gmki.Normal(np.zeros(dim), 1)
    bench = Bench(gmki.Problem(model, np.zeros(dim), noise_std=1, prior=prior))
    bench.run(rng.normal(size=(1, dim)))
    points = rng.normal(size=(1500, dim)) + np.repeat([0, apart], [500, 1000])[:, None]
    inputs = bench.inputs._replace(lessons=Lessons(points, points, np.zeros(1500), np.ones(1500)))
    mixture = from_factors(np.zeros(1), np.zeros((1, dim)), np.eye(dim)[None])
    guide.learnt(inputs, None, mixture, lambda _, misfits: 0 * misfits, np.arange(0), 0, 0, rng)
    assert len(taught) > 490 and (np.mean(taught, axis=1) < apart / 2).mean() > share


def test_a_model_that_bends_more_is_corrected_by_the_old_ones_bends():
    """No linear fit would take anything off this difference, whose deviation is 0.01."""
    bent = lambda size: lambda t: t + size * t * np.roll(t, 1, axis=1)
    assert transferred(bent(2), bent(3))[1].std() < 0.001
