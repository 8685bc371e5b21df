"""A similar model's result guides a run, and decides nothing."""

import functools

import numpy as np
import pytest

import gmki_jax as gmki
from benchmarks import warm
from benchmarks.problems import cases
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
def test_the_chains_find_a_mode_that_the_coarse_model_lacks():
    _, fine, result = solved("lacks a mode", True)
    assert result.reliable and not cases.is_wrong(fine.errors(result))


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
