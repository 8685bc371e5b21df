"""Each of the chains' moves keeps a known density, and their bridge finds its evidence."""

import jax
import numpy as np
import pytest
from scipy import stats

import gmki_jax as gmki
from gmki_jax._arrays import wrapped
from gmki_jax.emulators import network
from gmki_jax.methods.auto.chains import density, hamiltonian, moves
from gmki_jax.methods.auto.chains.evidence import bennett
from gmki_jax.methods.auto.chains.region import SHARES
from gmki_jax.methods.auto.proposal import Proposal
from gmki_jax.methods.auto.units import Units
from gmki_jax.mixtures.dense import from_factors, log_density
from gmki_jax.mixtures.modes import clusters
from tests.helpers import assert_exports_for_cuda, slow

COUNT = 4000
PLAIN = gmki.Problem(None, [0, 0], noise_std=1, prior=gmki.Normal([0, 0], 1)).statement
TRUE = stats.norm([0.3, -0.2], [0.5, 0.8])


def proposal_for(space):
    """Two Gaussians, neither of which is near the truth."""
    mixture = from_factors(
        np.log([0.8, 0.2]), np.array([[0.8, 0], [-0.6, 0.5]]), np.tile(0.6 * np.eye(2), (2, 1, 1))
    )
    return Proposal.around(mixture, Units(space, np.zeros(2, bool)), SHARES)


def wrong_landscape():
    """A network of G(z) = z − 1, so its posterior is N(1/2, I/2), with the evidence π/√e."""
    scaling = network.Scaling(np.zeros(2), np.empty(0, int), np.empty(0), np.eye(2))
    linear = np.vstack([np.eye(2), np.zeros(2), -np.ones(2)])
    layers = network.new_layers(2, np.random.default_rng(0))
    net = network.Network(scaling, layers, np.zeros((64, 2), "f4"), linear)
    misfit = PLAIN.known_noise.restricted(np.zeros(2), np.eye(2)).misfit
    parts = (net, misfit, -np.inf, PLAIN.space.prior, 1.0, 0.7 * np.eye(2))
    return hamiltonian.Landscape(*parts)


def hmc_move(key, z):
    trajectory = hamiltonian.Trajectory(0.8, 2, 2)
    fixed = (wrong_landscape(), proposal_for(PLAIN.space).on_device, trajectory)
    ends, info = hamiltonian.propose(*fixed, key, z, np.ones(len(z)))
    return ends, info.start - info.end


def walked(propose, z, height, n_steps=10):
    """Where the chains end, after each has moved."""
    start = z
    for i in range(n_steps):
        points, log_bias = map(np.asarray, propose(jax.random.key(2 * i), z))
        taken, _ = moves.accept(jax.random.key(2 * i + 1), height(points) - height(z), log_bias, 1)
        z = np.where(np.asarray(taken)[:, None], points, z)
    assert (z != start).any(1).mean() > 0.9
    return z


def crank_nicolson(space, size):
    return lambda key, z: moves.crank_nicolson(proposal_for(space), key, z, np.full(len(z), size))


MOVES = {
    "step": crank_nicolson(PLAIN.space, 0.5),
    "jump": crank_nicolson(PLAIN.space, 1.0),
    "redraw": lambda key, z: moves.redraw(np.zeros(2), 2, key, z),
    "network": hmc_move,
}


@pytest.mark.parametrize("name", [*list(MOVES)[:3], pytest.param("network", marks=slow)])
def test_a_move_keeps_the_posterior_however_wrong_its_proposal(name):
    start, height = TRUE.rvs((COUNT, 2), random_state=0), lambda z: TRUE.logpdf(z).sum(1)
    assert stats.kstest(TRUE.cdf(walked(MOVES[name], start, height)).ravel(), "uniform")[1] > 1e-3
    unjudged = walked(lambda key, z: (MOVES[name](key, z)[0], np.zeros(COUNT)), start, height)
    assert stats.kstest(TRUE.cdf(unjudged).ravel(), "uniform")[1] < 1e-6


@pytest.mark.parametrize("size", [0.7, 1.0])
def test_a_step_keeps_an_angle_even_across_its_seam(size):
    prior = {"a": gmki.Periodic(0, 1), "b": gmki.Periodic(0, 1)}
    space = gmki.Problem(None, [0], noise_std=1, prior=prior).statement.space
    turns = np.random.default_rng(0).uniform(-0.5, 0.5, (COUNT, 2))
    ends = walked(crank_nicolson(space, size), space.periods * turns, lambda z: 0 * z[:, 0], 20)
    turns = wrapped(ends, space.periods) / space.periods
    assert stats.kstest(turns.ravel() + 0.5, "uniform")[1] > 1e-3


def test_bennetts_ratio_has_the_error_that_it_states():
    """With a tenth of the paths ending at zero likelihood, and chains that repeat each draw."""
    scores = []
    for rng in map(np.random.default_rng, range(200)):
        forward = np.where(rng.random(400) < 0.1, -np.inf, 3 - 0.5 + rng.normal(size=400))
        backward = np.repeat(3 + 0.5 + rng.normal(size=64), 8)
        value, error, _ = bennett(forward, backward, np.arange(512) // 8)
        scores.append((value - 3 - np.log(0.9)) / error)
    assert abs(np.mean(scores)) < 0.25 and 0.8 < np.std(scores) < 1.2


def test_paths_that_do_not_overlap_leave_the_evidence_unknown():
    forward, backward = np.random.default_rng(0).normal(size=(2, 400)) + [[-20], [20]]
    assert bennett(forward, backward, np.arange(400)).error > 10


def test_a_lost_path_of_any_size_does_not_move_the_evidence():
    forward, backward = np.random.default_rng(0).normal(size=(2, 400)) + [[-0.5], [0.5]]
    forward[0], backward[0] = -1e300, 1e300
    assert bennett(forward, backward, np.arange(400)).value == pytest.approx(0, abs=0.1)


@slow
def test_annealing_both_ways_gives_the_networks_evidence():
    rng, proposal = np.random.default_rng(0), proposal_for(PLAIN.space)
    z = np.vstack([proposal.draw(COUNT, rng), rng.normal(0.5, 0.5**0.5, (COUNT, 2))])
    is_forward, trajectory = np.arange(2 * COUNT) < COUNT, hamiltonian.Trajectory(0.8, 4, 5)
    found = hamiltonian.anneal(
        wrong_landscape(), proposal, trajectory, jax.random.key(0), z, is_forward
    )
    value, error, _ = bennett(*np.split(np.asarray(found[1]), 2), np.arange(COUNT))
    assert error < 0.01 and value == pytest.approx(np.log(np.pi) - 0.5, abs=3 * error)


def test_the_mixture_grows_to_two_heaps_and_stays_where_it_is_exact():
    rng, periods = np.random.default_rng(0), np.zeros(2)
    start, draws = (
        from_factors(np.zeros(1), np.zeros((1, 2)), np.eye(2)[None]),
        rng.normal(size=(30, 64, 2)),
    )
    assert density.fitted(start, draws, periods) is start
    nearly = draws + [0.1, 0]
    found = density.fitted(start, nearly, periods, True)
    np.testing.assert_allclose(found.mean, nearly.mean((0, 1)), atol=1e-9)
    draws[..., 1] += rng.choice([-4, 4], draws.shape[:2])
    points = np.concatenate(draws)
    true = stats.norm.logpdf(np.c_[points[:, 0], abs(points[:, 1]) - 4]).sum(1) - np.log(2)
    found = log_density(density.fitted(start, draws, periods), points, periods)
    assert abs(found - true).mean() < 0.15


@pytest.mark.parametrize("place, n_components", [(1.0, 1), (40.0, 2)])
def test_one_lingering_chain_is_a_mode_only_if_it_stands_apart(place, n_components):
    rng = np.random.default_rng(0)
    draws = rng.normal(size=(40, 64, 8))
    draws[:, 5] = place + 1e-3 * draws[:, 5]
    factors = np.array([1, 1e-2])[:, None, None] * np.eye(8)
    start = from_factors(np.log([0.98, 0.02]), np.outer([0, place], np.ones(8)), factors)
    assert len(density.fitted(start, draws, np.zeros(8), True).means) == n_components


@pytest.mark.parametrize(
    "dim, n_draws, distance, n_modes",
    [(64, 3, 9, 1), (64, 3, 40, 2), (64, 40, 9, 2), (4, 10, 5.5, 2)],
    ids=["in a tail", "far away", "not light", "few parameters"],
)
def test_fewer_draws_than_parameters_make_no_light_mode_in_a_tail(dim, n_draws, distance, n_modes):
    rng, means = np.random.default_rng(0), np.outer([0, distance], np.eye(dim)[0])
    draws = rng.normal(size=(32, 64, dim))
    draws[7, :n_draws] = means[1] + 0.1 * draws[7, :n_draws]
    start = from_factors(np.log([0.98, 0.02]), means, np.multiply.outer([1, 0.1], np.eye(dim)))
    found = density.fitted(start, draws, np.zeros(dim), True)
    assert len(clusters(found, np.zeros(dim))) == n_modes
    np.testing.assert_allclose(found.mean, draws.mean((0, 1)), atol=1e-3)


@slow
def test_the_moves_export_for_cuda():
    key, z, trajectory = jax.random.key(0), np.zeros((8, 2)), hamiltonian.Trajectory(0.8, 4, 5)
    fixed = (wrong_landscape(), proposal_for(PLAIN.space).on_device, trajectory, key)
    for step in (
        lambda z: moves.accept(key, z[:, 0], hmc_move(key, z)[1], 1.0),
        lambda z: moves.crank_nicolson(fixed[1], key, z, z[:, 0]),
        lambda z: hamiltonian.anneal(*fixed, z, z[:, 0] > 0),
    ):
        assert_exports_for_cuda(step, z)
