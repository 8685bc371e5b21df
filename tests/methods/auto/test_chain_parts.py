"""The chains' start, their guide and their view of the search, each alone on a closed form."""

import numpy as np
import pytest

import gmki_jax as gmki
from gmki_jax.methods.auto import coverage
from gmki_jax.methods.auto.chains import guide, hamiltonian, learning
from gmki_jax.methods.auto.chains.evidence import Bridge
from gmki_jax.methods.auto.chains.moves import Move
from gmki_jax.methods.auto.chains.records import Chains, Tally
from gmki_jax.methods.auto.chains.region import Region
from gmki_jax.methods.auto.stage import Estimate, Kind
from gmki_jax.mixtures.dense import from_factors, subset
from tests.methods.auto.stages import Bench

MATRIX, Y = np.array([[30.0, 1], [20, -1]]), np.array([1.0, 2])
COV = np.linalg.inv(np.eye(2) + MATRIX @ MATRIX.T)
POSTERIOR = from_factors(np.zeros(1), (COV @ MATRIX @ Y)[None], np.linalg.cholesky(COV)[None])


def bench_of(model):
    forward, prior = gmki.BlackBox(model, batched=True), gmki.Normal([0, 0], 1)
    return Bench(gmki.Problem(forward, Y, noise_std=1, prior=prior))


def test_a_guide_to_a_linear_model_has_its_density_and_its_metric():
    bench, rng = bench_of(lambda t: t @ MATRIX), np.random.default_rng(0)
    batch = bench.run(np.asarray(POSTERIOR.sample(0, 1024)))
    inputs, no_depth = bench.inputs, lambda points, misfits: 0 * misfits
    found = guide.learnt(inputs, None, POSTERIOR, no_depth, Tally.empty(2), 1024, rng)
    landscape = found.landscape(inputs, 1.0)
    heights = hamiltonian.state_at(landscape, batch.points[:64]).heights
    np.testing.assert_allclose(
        heights, inputs.space.heights(batch.points, batch.misfits)[:64], atol=1e-4
    )
    found.measure(inputs, 1.0, batch.points, POSTERIOR)
    np.testing.assert_allclose(
        found.metric.T @ np.linalg.inv(COV) @ found.metric, np.eye(2), atol=0.2
    )


def guided_region():
    """On the linear model, after 1,024 runs."""
    bench, rng = bench_of(lambda t: t @ MATRIX), np.random.default_rng(0)
    batch = bench.run(np.asarray(POSTERIOR.sample(0, 1024)))
    region = Region.at(bench.inputs, POSTERIOR, None, Chains.of(batch).taken(np.arange(64)))
    no_depth, region.spent = lambda points, misfits: 0 * misfits, 1024
    region.guide = guide.learnt(bench.inputs, None, POSTERIOR, no_depth, region.tally, 0, rng)
    return bench.inputs, region, rng


@pytest.mark.parametrize(
    ("jumps", "error", "is_annealed"), [(0.3, 0.2, True), (0.3, 9, False), (0.9, 0.2, False)]
)
def test_paths_are_annealed_where_the_network_is_closer_than_the_mixture(jumps, error, is_annealed):
    _, region, rng = guided_region()
    region.tally.add(np.full(10, Move.JUMP), np.full(10, jumps), np.ones((10, 2)))
    region.tally.gaps = error * rng.normal(size=500)
    assert bool(Bridge.over(region).n_steps) == is_annealed


@pytest.mark.parametrize(
    ("beta", "error", "is_trained"), [(0.5, 0.1, False), (0.5, 2, True), (1.0, 0.1, True)]
)
def test_a_good_network_is_not_trained_again_for_each_temperature(beta, error, is_trained):
    inputs, region, rng = guided_region()
    region.beta, region.tally.gaps, before = beta, error * rng.normal(size=500), region.guide
    learning.train(inputs, region, rng)
    assert (region.guide.network is not before.network) == is_trained


def test_epochs_grow_until_the_runs_left_cannot_pay_for_one():
    bench, rng, lengths = bench_of(lambda t: t @ MATRIX), np.random.default_rng(0), []
    chains = Chains.of(bench.run(np.asarray(POSTERIOR.sample(0, 64))))
    regions = [Region.at(bench.inputs, POSTERIOR, None, chains)]
    while learning.can_afford(regions, 10_000):
        learning.begin_epoch(bench.inputs, regions, regions, rng)
        lengths.append(64 * regions[0].rounds_left)
    assert len(lengths) > 3 and 1500 < lengths[-1] <= 3000
    np.testing.assert_allclose(np.divide(lengths[1:], lengths[:-1]), learning.GROWTH, rtol=0.1)


def test_an_answer_that_lacks_a_peak_stands_in_doubt_only_if_that_is_the_lighter():
    inputs = bench_of(lambda t: np.c_[10 * abs(t[:, 0] - 0.5) - 9, t[:, 1]]).searched().inputs
    both, log_evidence = inputs.laplace(), np.logaddexp.reduce(inputs.log_masses())
    assert len(both.means) == 2 and not len(coverage.lacking(inputs, Estimate(both)))
    for k, mass in enumerate(both.weights):
        one = subset(both, np.array([k]))
        estimate = Estimate(one, faults=[], log_evidence=log_evidence, r_hat=1.0)
        assert coverage.lacking(inputs, estimate) == pytest.approx([1 - mass])
        doubted = coverage.in_doubt(inputs, estimate)
        assert doubted is None if mass < 0.5 else doubted.faults[0].kind == Kind.LOST_PEAK
