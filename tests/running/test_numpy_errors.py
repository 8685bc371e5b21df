"""`numpy.seterr` applies to the user's model, and not to the library's algebra."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import gmki_jax as gmki
from tests.helpers import CHEAP, assert_same, base_problem, base_result, slow, square_and_identity

STRICT = dict.fromkeys(("divide", "over", "under", "invalid"), "raise")


def stated(model, **options):
    forward = gmki.BlackBox(model, **options)
    return gmki.Problem(forward, [1, 0], noise_std=0.1, prior=gmki.Normal([0, 0], 1))


@pytest.mark.parametrize("mode", ["raise", "warn", "call"])
def test_a_strict_caller_gets_the_same_result_and_keeps_the_setting(mode):
    problem, expected = base_problem(), base_result()
    with np.errstate(all=mode, call=pytest.fail):
        result = gmki.solve(problem)
        assert set(np.geterr().values()) == {mode}
    assert_same(result, expected)


def test_ask_and_tell_bear_a_strict_caller(tmp_path):
    problem, expected = base_problem(), base_result()
    with np.errstate(all="raise"):
        inversion = gmki.Inversion(problem)
        while not inversion.done:
            inversion.tell([square_and_identity(row) for row in inversion.ask()])
            assert np.geterr() == STRICT
        inversion.save(tmp_path / "state")
        result = gmki.Inversion.load(tmp_path / "state", problem).result()
    assert_same(result, expected)


@pytest.mark.parametrize("place", ["here", "threads", pytest.param("workers", marks=slow)])
def test_the_model_meets_the_callers_setting_wherever_it_runs(place):
    def underflowing(t):
        return t + np.exp(-1000.0 * (t[0] > 0.5))

    with ThreadPoolExecutor(1) as pool, np.errstate(under="raise"):
        options = {"here": {}, "threads": {"executor": pool}, "workers": {"workers": 1}}[place]
        result = gmki.solve(stated(underflowing, **options), CHEAP)
    assert "FloatingPointError: underflow" in result.first_failure
    np.testing.assert_array_equal(result.runs.failed, result.runs.parameters[:, 0] > 0.5)


def test_a_setting_that_the_model_makes_stays_its_own():
    seen = []

    def strict_from_now_on(t):
        seen.append(np.geterr() if seen else np.seterr(all="raise"))
        return square_and_identity(t)

    with np.errstate():
        result = gmki.solve(stated(strict_from_now_on))
        assert np.geterr() == STRICT
    assert result.reliable and all(modes == STRICT for modes in seen[1:])


def test_the_setting_is_back_after_an_error():
    with np.errstate(all="raise"):
        with pytest.raises(gmki.InversionError):
            gmki.solve(stated(lambda t: t / 0), CHEAP)
        assert np.geterr() == STRICT
