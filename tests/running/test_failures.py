"""When a run gives up on its model, and what it keeps when its own algebra breaks."""

import numpy as np
import pytest

import gmki_jax as gmki
from gmki_jax.methods.auto.strategy import AutoStrategy
from gmki_jax.methods.flow_driver import FlowStrategy
from tests.helpers import (
    CHEAP,
    Counted,
    assert_same,
    base_problem,
    base_result,
    square_and_identity,
)

FIVE = gmki.Uniform(np.zeros(5), 1)


@pytest.mark.parametrize(
    "noise", [{"noise_std": 0.08}, {"log_likelihood": lambda y, g, p: -((y - g) ** 2)}]
)
@pytest.mark.parametrize("seed", range(4))
def test_a_model_that_works_on_a_hundredth_of_the_prior_is_found(noise, seed):
    inversion = gmki.Inversion(gmki.Problem(None, np.arange(5) / 5, prior=FIVE, **noise), seed=seed)
    n_good = 0
    while n_good < 20:
        outputs = [t if (np.diff(t) > 0).all() else np.nan for t in inversion.ask()]
        inversion.tell(outputs)
        n_good += sum(map(np.ndim, outputs))
    runs = inversion.result().runs
    assert len(runs) == inversion.result().n_evaluations and (~runs.failed).sum() == n_good
    np.testing.assert_array_equal(runs.outputs[~runs.failed], runs.parameters[~runs.failed])


@pytest.mark.parametrize(("budget", "most"), [(None, 1200), (300, 300)])
def test_a_model_that_is_always_nan_ends_and_can_be_repaired(budget, most, tmp_path):
    model = Counted(lambda t: [np.nan, np.nan])
    with pytest.raises(gmki.InversionError, match="All of the first") as caught:
        gmki.solve(base_problem(model), max_evaluations=budget, checkpoint=tmp_path / "run")
    assert 0.8 * most < model.calls == caught.value.result.n_failed <= most
    again = gmki.Inversion.load(tmp_path / "run", base_problem(None), max_evaluations=30_000)
    np.testing.assert_array_equal(again.ask(), gmki.Inversion(base_problem(None)).ask())
    assert not len(again.result().runs)


@pytest.mark.parametrize("is_dead", [False, True])
def test_barren_rounds_end_the_run_only_if_good_runs_fail_too(is_dead):
    prior = gmki.Normal(np.zeros(40), 1)
    inversion, good = gmki.Inversion(gmki.Problem(None, 0, noise_std=1, prior=prior)), set()
    for _ in range(2):
        good |= {t.tobytes() for t in inversion.ask()}
        inversion.tell(inversion.ask()[:, 0])
    try:
        for _ in range(8):
            inversion.tell(
                [t[0] if t.tobytes() in good and not is_dead else None for t in inversion.ask()]
            )
    except gmki.InversionError as error:
        assert is_dead and "had succeeded before" in str(error)
    else:
        assert not is_dead and inversion.result().n_failed > 100


@pytest.mark.parametrize(
    ("method", "strategy"), [(CHEAP, FlowStrategy), (gmki.Auto(), AutoStrategy)]
)
@pytest.mark.parametrize("step", ["request", "absorb", "verdict"])
def test_an_error_of_our_own_keeps_the_runs(method, strategy, step, monkeypatch):
    model, sound = Counted(), getattr(strategy, step)

    def fragile(*arguments):
        return np.linalg.cholesky(-np.eye(1)) if model.calls > 20 else sound(*arguments)

    monkeypatch.setattr(strategy, step, fragile)
    with pytest.raises(gmki.InversionError, match="LinAlgError") as caught:
        gmki.solve(base_problem(model), method, max_evaluations=60)
    result = caught.value.result
    assert len(result.runs) == model.calls > 20 and not result.reliable and "broke" in str(result)
    np.testing.assert_array_equal(
        result.runs.outputs, list(map(square_and_identity, result.runs.parameters))
    )


def test_a_checkpoint_outlives_an_error_of_our_own(tmp_path, monkeypatch):
    def half_done(self, state, *_):
        state.iteration = None
        raise FloatingPointError

    model = Counted()
    with monkeypatch.context() as patch, pytest.raises(gmki.InversionError):
        patch.setattr(FlowStrategy, "absorb", half_done)
        gmki.solve(base_problem(model), CHEAP, checkpoint=tmp_path / "run")
    result = gmki.solve(base_problem(model), CHEAP, checkpoint=tmp_path / "run")
    assert_same(result, base_result(CHEAP))
    assert model.calls == result.n_evaluations
