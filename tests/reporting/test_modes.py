"""What is listed as two modes has a valley between them, and a valley of the prior's counts."""

import numpy as np
import pytest
import scipy.stats
from scipy.special import ndtri, softmax

import gmki_jax as gmki
from gmki_jax.mixtures.dense import Draws
from gmki_jax.mixtures.modes import clusters
from gmki_jax.model.space import Space
from gmki_jax.reporting.posterior import Posterior, draws_of
from tests.helpers import slow


def peaks(centres, weights, width=0.1):
    parts = [scipy.stats.Normal(mu=centre, sigma=width) for centre in centres]
    return scipy.stats.Mixture(parts, weights=weights)


def space_of(prior):
    return gmki.Problem(
        gmki.BlackBox(lambda _: [0.0]), [0], noise_std=1, prior=prior
    ).statement.space


def modes_of_the_prior(prior):
    """Each mode's mass and mean, where the data say nothing."""
    space = space_of(prior)
    mixture = gmki.GaussianMixture([1], np.zeros((1, space.dim)), np.eye(space.dim)[None])
    draws = draws_of(mixture) if space.is_joint else None
    modes = Posterior(space, mixture, draws, np.full(space.dim, 2)).modes
    return [mass for mass, _, _ in modes], np.array([own.moments[0] for _, _, own in modes])


def parallel_ridges(u):
    """Their marginals overlap almost wholly."""
    along, across = 3 * ndtri(u[1]), 0.1 * u[0] + (u[0] > 0.7)
    return np.array([along + across, along - across])


def ring(u):
    return (1 + u[1] / 1000) * np.array([np.cos(2 * np.pi * u[0]), np.sin(2 * np.pi * u[0])])


@pytest.mark.parametrize(
    ("prior", "masses", "means"),
    [
        (peaks([0, 3, 1], [0.6, 0.38, 0.02]), [0.6, 0.38, 0.02], [[0], [3], [1]]),
        (peaks([0, 0.6], [0.7, 0.3]), [0.7, 0.3], [[0], [0.6]]),
        (scipy.stats.rv_histogram(([1, 0, 3], [0, 1, 2, 3.0]))(), [0.75, 0.25], [[2.5], [0.5]]),
        (
            gmki.PriorTransform(lambda u: u + 2 * (u > np.array([0.6, 0.8])), 2),
            [0.48, 0.32, 0.12, 0.08],
            [[0.3, 0.4], [2.8, 0.4], [0.3, 2.9], [2.8, 2.9]],
        ),
        (gmki.PriorTransform(parallel_ridges, 2), [0.7, 0.3], [[0.035, -0.035], [1.085, -1.085]]),
        (peaks([0, 0.2], [0.5, 0.5]), [1], [[0.1]]),
        (scipy.stats.beta(0.5, 0.5), [1], [[0.5]]),
        (scipy.stats.dirichlet([0.5, 0.5, 1]), [1], [[0.25, 0.25, 0.5]]),
        (gmki.PriorTransform(ring, 2), [1], [[0, 0]]),
    ],
)
def test_a_prior_has_a_mode_on_each_side_of_a_gap(prior, masses, means):
    found = modes_of_the_prior(prior)
    np.testing.assert_allclose(found[0], masses, atol=0.005)
    np.testing.assert_allclose(found[1], means, atol=0.02)


def seen_once(prior, datum, noise, method=None):
    model = gmki.BlackBox(lambda x: x, batched=True)
    return gmki.solve(gmki.Problem(model, [datum], noise_std=noise, prior=prior), method)


@pytest.mark.parametrize(
    "method",
    [None, pytest.param(gmki.Auto(exact_draws=1000), marks=slow)],
    ids=["kriging", "chains"],
)
def test_the_data_weigh_the_peaks_of_a_prior(method, tmp_path):
    centres, weights = np.array([1.0, 3]), np.array([0.4, 0.6])
    result = seen_once(peaks(centres, weights), 0.5, 1.5, method)
    masses = softmax(np.log(weights) - (centres - 0.5) ** 2 / 2 / (1.5**2 + 0.1**2))
    result.save(tmp_path / "result")
    for one in (result, gmki.load(tmp_path / "result")):
        assert one.reliable
        np.testing.assert_allclose([mode.mass for mode in one.modes], masses, atol=0.04)
        np.testing.assert_allclose([mode.mean[0] for mode in one.modes], centres, atol=0.03)
        np.testing.assert_allclose([mode.std[0] for mode in one.modes], 0.1, rtol=0.15)
    assert result.plot_fit().axes[0].get_legend_handles_labels()[1].count("mode 2") == 1


def test_data_that_point_into_a_gap_are_not_answered_from_the_priors_table():
    """The posterior has a peak near each of ±0.9, and nothing between them."""
    result = seen_once(peaks([-1, 1], [0.5, 0.5]), 0, 0.2)
    assert not result.reliable and "a gap of that prior" in result.warnings[0]


def sampled(points, labels, found_peaks):
    """As chains would leave it, with a Gaussian fitted to the draws of each label."""
    dim, groups = points.shape[1], [points[labels == k] for k in np.unique(labels)]
    mixture = gmki.GaussianMixture(
        [len(group) for group in groups],
        [group.mean(0) for group in groups],
        [np.cov(group.T) for group in groups],
    )
    assert len(clusters(mixture, np.zeros(dim))) == 2
    draws, space = Draws(points, np.full(len(points), 1 / len(points))), Space(gmki.Flat(dim))
    return Posterior(space, mixture, draws, np.full(dim, 2), peaks=found_peaks, is_sampled=True)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(("gap", "masses"), [(0, [1]), (2, [0.9, 0.1])])
def test_the_arms_of_a_curved_ridge_are_two_modes_only_with_a_gap_between_them(gap, masses, seed):
    """Along the ridge the density is standard normal, with its last tenth moved on by the gap."""
    points = np.random.default_rng(seed).normal(size=(3000, 100))
    labels = (along := points[:, 0]) > ndtri(0.9)
    along += gap * labels
    points[:, 1:13] = 0.02 * points[:, 1:13] + np.cos(along[:, None] * np.arange(1, 13) / 8)
    peak = np.r_[0, np.ones(12), np.zeros(87)]
    modes = sampled(points, labels, peak[None]).modes
    np.testing.assert_allclose([mass for mass, _, _ in modes], masses, atol=0.02)
    assert sorted(np.concatenate([members for _, members, _ in modes])) == [0, 1]


def test_modes_that_no_plane_divides_stay_apart_where_the_search_found_a_peak_in_each():
    """A narrow peak stands in the middle of a ring."""
    angles = np.arange(16) * np.pi / 8
    centres = np.vstack([[0, 0], np.column_stack([np.cos(angles), np.sin(angles)])])
    mixture = gmki.GaussianMixture([4] + [1] * 16, centres, np.tile(np.eye(2) / 40, (17, 1, 1)))
    draws = Draws(mixture.sample(0, 4000), np.full(4000, 1 / 4000))
    space, finite = Space(gmki.Flat(2)), np.full(2, 2)
    modes = Posterior(space, mixture, draws, finite, peaks=centres[:2], is_sampled=True).modes
    np.testing.assert_allclose([mass for mass, _, _ in modes], [0.8, 0.2], atol=0.02)
