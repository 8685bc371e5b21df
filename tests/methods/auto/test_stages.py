"""What holds for each of Auto's stages alone."""

import numpy as np
import pytest

import gmki_jax as gmki
from gmki_jax.methods.auto.chains.sampler import Sampler
from gmki_jax.methods.auto.kriging import design, regions
from gmki_jax.methods.auto.kriging.emulation import Emulation
from gmki_jax.methods.auto.stage import Estimate, Status
from gmki_jax.methods.auto.strategy import AutoStrategy
from tests.methods.auto.stages import Bench, revived


def unequal_modes(dim):
    model = gmki.BlackBox(lambda t: np.hstack([abs(t[:, :1] - 0.2), t[:, 1:]]), batched=True)
    return gmki.Problem(model, np.ones(dim), noise_std=0.1, prior=gmki.Normal(np.zeros(dim), 1))


STAGES = {
    "search": (40, lambda bench: bench.search),
    "emulate": (2, lambda bench: Emulation.start(bench.searched().inputs)),
    "chains": (2, lambda bench: Sampler(Estimate(bench.searched().inputs.laplace()))),
}


@pytest.mark.parametrize("name", STAGES)
def test_a_stage_that_is_saved_and_revived_at_every_turn_runs_the_same_points(name):
    (dim, start), points = STAGES[name], []
    for between in (lambda stage: stage, revived):
        bench = Bench(unequal_modes(dim))
        stage, before = start(bench), len(bench.archive)
        stage = bench.drive(stage, between=between)
        assert stage.status == Status.PASSED
        mixture = bench.inputs.laplace() if name == "search" else stage.estimate.mixture
        assert mixture.mean[1] == pytest.approx(1 / 1.01, abs=0.01)
        points.append(bench.archive.points[before:])
    assert len(points[0]) >= 100 and len(bench.inputs.peaks) == 2
    np.testing.assert_array_equal(*points)


@pytest.mark.parametrize("count", [3, 128, 1000])
def test_guesses_are_no_hits_and_push_no_start_out(count):
    guesses = [1.2, 1, 1] + 0.05 * np.random.default_rng(0).normal(size=(count, 3))
    plain, guided = (Bench(unequal_modes(3), x).searched() for x in (None, guesses))
    first, second = (bench.search.basins for bench in (plain, guided))
    assert second.n_surveyed >= first.n_surveyed and len(second.minima) == 2
    assert sum(second.tally(guided.space)[0]) <= second.n_by_chance == second.n_surveyed // 4
    assert np.isin(guesses, guided.archive.points).all()
    assert len(guided.archive) < len(plain.archive) + count + 600


def sine_waves():
    model = gmki.BlackBox(lambda t: np.sin(6 * t), batched=True)
    return gmki.Problem(model, np.zeros(3), noise_std=0.05, prior=gmki.Normal(np.zeros(3), 1))


def test_the_search_notes_each_of_many_minima_once_and_lowest_first():
    minima = Bench(sine_waves()).searched(budget=6000).search.basins.minima
    cells = np.array([m.fit.point for m in minima]) * 6 / np.pi
    assert abs(cells - cells.round()).max() < 0.01
    assert len(np.unique(cells.round(), axis=0)) == len(minima) > 100
    assert (np.diff([m.fit.misfit for m in minima]) >= 0).all()


def test_too_many_peaks_to_check_leave_the_search_its_answer_and_say_so(monkeypatch):
    monkeypatch.setattr("gmki_jax.methods.auto.strategy.MOST_PEAKS_TO_CHECK", 20)
    result = gmki.solve(sine_waves(), max_evaluations=2000, progress=False)
    assert not result.reliable and set(result.history.stages) == {"search"}
    assert len(result.modes) > 20 and "at most 20 can be checked" in result.warnings[0]


def test_a_first_design_for_many_modes_draws_in_proportion_to_its_size(monkeypatch):
    inputs, drawn, owners = Bench(sine_waves()).searched(budget=3000).inputs, [], design.owners
    frames = regions.frames_of(mixture := inputs.laplace(), inputs.space.periods, 3)
    monkeypatch.setattr(design, "owners", lambda f, x: drawn.append(len(x)) or owners(f, x))
    bare = [True] * len(frames)
    points = design.first_runs(inputs, mixture, frames, bare, np.random.default_rng(0))
    counts = np.bincount(owners(frames, points), minlength=len(frames))
    assert len(frames) > 50 and np.median(counts) >= regions.fewest_runs(inputs.likelihood)
    assert sum(drawn) <= design.EVENING * len(points)


def test_the_search_tells_a_funnel_from_modes():
    """With as many effects as data, the fit grows ever better as the noise goes to zero."""
    walk = gmki.BlackBox(lambda p: p["scale"][:, None] * p["own"], batched=True)
    prior = {"scale": gmki.LogNormal(0, 1), "own": gmki.Normal(np.zeros(26), 1)}
    y = np.random.default_rng(0).normal(size=26)
    funnel = gmki.Problem(walk, y, noise_std=gmki.LogNormal(0, 2), prior=prior)
    for problem, expected in ((funnel, True), (unequal_modes(27), False)):
        bench, seen = Bench(problem), []

        def watched(search, seen=seen):
            seen.append(bool(search.basins.all_fits()) and search.basins.is_down_a_funnel())
            return search

        bench.drive(bench.search, 3000, watched)
        assert any(seen) == expected


def test_saved_classes_have_names_of_their_own():
    names = [record.__name__ for record in set(AutoStrategy.records)]
    assert len(names) == len(set(names))
