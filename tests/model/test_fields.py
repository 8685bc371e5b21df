"""Fields, ensembles and singular covariances as priors, against their formulas."""

import jax
import numpy as np
import pytest
import scipy.sparse
from scipy.special import gamma, kv

import gmki_jax as gmki
from tests.helpers import quick_first, slow


def matern(h, smoothness):
    if np.isinf(smoothness):
        return np.exp(-(h**2) / 2)
    s = np.sqrt(2 * smoothness) * np.maximum(h, 1e-12)
    return 2 ** (1 - smoothness) / gamma(smoothness) * s**smoothness * kv(smoothness, s)


def covariances(prior, entries):
    """Rows of L Lᵀ, through the transpose that JAX finds of the map."""
    size = int(np.prod(prior.shape))
    transposed = jax.linear_transpose(prior.root, np.zeros(prior.root.rank))
    rows = jax.jit(jax.vmap(transposed))(1.0 * (np.array(entries)[:, None] == np.arange(size)))[0]
    return prior.root(np.asarray(rows))


@pytest.mark.parametrize(
    ("shape", "length", "spacing", "smoothness", "tolerance"),
    quick_first(
        [
            ((12, 9), (3.0, 1.0), (1.0, 0.5), 0.5, 1e-7),
            ((70, 50), 8.0, 1.0, 0.5, 0.015),
            ((30,), 0.2, 0.05, 2.5, 1e-7),
            ((6, 5, 4), 2.0, 1.0, np.inf, 1e-7),
            ((8, 8), 1e-3, 1.0, 0.5, 1e-7),
            ((8, 8), 1e4, 1.0, 0.3, 1e-7),
            ((300, 200), (40.0, 5.0), 1.0, 0.5, 0.02),
            ((120, 120), 3.0, 1.0, np.inf, 0.015),
            ((100, 100), 6.0, 1.0, 1.5, 0.015),
            ((30, 30, 30), 6.0, 1.0, 0.5, 0.03),
            ((80, 80, 3), (10.0, 10.0, 2.0), 1.0, 0.5, 0.03),
            ((5000,), 40.0, 1.0, 0.5, 0.015),
            ((2000, 3), 20.0, 1.0, 1.0, 0.015),
        ],
        3,
    ),
)
def test_the_covariance_is_the_formula_at_corners_edges_and_inside(
    shape, length, spacing, smoothness, tolerance
):
    prior = gmki.GaussianField(shape, length, 2.0, spacing=spacing, smoothness=smoothness)
    places = np.indices(shape).reshape(len(shape), -1).T * np.divide(spacing, length)
    middle = [n // 2 for n in shape]
    cells = [
        0,
        len(places) - 1,
        *(np.ravel_multi_index(c, shape) for c in (middle, [0, *middle[1:]])),
    ]
    distances = np.linalg.norm(places[cells, None] - places, axis=-1)
    found = covariances(prior, cells) / 4
    np.testing.assert_allclose(found, matern(distances, smoothness), atol=tolerance)
    np.testing.assert_allclose(found[range(4), cells], 1, rtol=1e-9)
    assert prior.root.rank <= 1.3 * len(places)


@pytest.mark.parametrize(("count", "tolerance"), quick_first([(40, 1e-7), (1500, 0.06)]))
def test_points_have_the_covariance_of_their_places(count, tolerance):
    rng = np.random.default_rng(0)
    points, std = rng.uniform(0, 1, (count, 2)), rng.uniform(1, 2, count)
    prior = gmki.GaussianField((100, 100), 0.3, std, spacing=0.01, points=points)
    distances = np.linalg.norm(points[:5, None] - points, axis=-1)
    found = covariances(prior, range(5)) / std[:5, None] / std
    np.testing.assert_allclose(found, np.exp(-distances / 0.3), atol=tolerance)


@pytest.mark.parametrize("shape", quick_first([[7, 5], [60, 45], [1500]]))
def test_any_field_has_coefficients_that_give_it(shape):
    rng = np.random.default_rng(0)
    prior = gmki.GaussianField(shape, 4.0, rng.uniform(1, 2, shape), rng.normal(size=shape))
    fields = rng.normal(size=(2, np.prod(shape)))
    np.testing.assert_allclose(prior.from_normal(prior.to_normal(fields)), fields, atol=1e-8)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"shape": (2, 2, 2, 2)}, "one to three axes"),
        ({"shape": (4, 0)}, "at least 1"),
        ({"shape": 2.5}, "integer"),
        ({"shape": (10**5, 10**5)}, "coarser grid"),
        ({"length": -1}, "length must be positive"),
        ({"length": [1, 2, 3]}, "each of the grid's 2 axes"),
        ({"std": np.ones(5)}, "broadcast"),
        ({"mean": np.nan}, "NaN"),
        ({"smoothness": 0}, "smoothness"),
        ({"points": np.ones((5, 3))}, r"shape \(n, 2\)"),
        ({"points": [[1, 40]]}, "outside the grid"),
    ],
)
def test_a_bad_field_is_refused(arguments, message):
    with pytest.raises((TypeError, ValueError), match=message):
        gmki.GaussianField(**{"shape": (4, 3), "length": 1} | arguments)


def test_a_field_cannot_be_conditional():
    prior = {"size": gmki.LogNormal(0, 1), "u": lambda p: gmki.GaussianField(4, 1, p["size"])}
    with pytest.raises(TypeError, match="scale it in the model"):
        gmki.Problem(None, [0.0], noise_std=1, prior=prior)


@pytest.mark.parametrize(("count", "size"), [(2, 5), (6, 40), (6, 6), (40, 6)])
def test_from_samples_has_their_mean_and_covariance(count, size):
    rows = np.random.default_rng(0).normal(size=(count, size)) * np.geomspace(1e-6, 1e6, size)
    rows[:, 1] = 0.1
    prior = gmki.MultivariateNormal.from_samples(rows)
    units = np.where(np.arange(size) == 1, 1, rows.std(0))
    np.testing.assert_allclose(prior.mean / units, rows.mean(0) / units, atol=1e-12)
    found = (prior.factor @ prior.factor.T - np.cov(rows.T)) / units / units[:, None]
    np.testing.assert_allclose(found, 0, atol=1e-9)
    assert prior.root.rank == min(count - 1, size - 1)


@pytest.mark.parametrize("rows", [np.ones(4), np.ones((1, 4)), np.ones((3, 4))])
def test_from_samples_needs_two_different_rows(rows):
    with pytest.raises(ValueError, match="two different members"):
        gmki.MultivariateNormal.from_samples(rows)


def test_a_covariance_may_be_singular_to_rounding_but_not_indefinite():
    x = np.linspace(0, 1, 80)
    cov = np.exp(-((x[:, None] - x) ** 2) / 0.1)
    for given in (cov, cov.astype("f4")):
        factor = gmki.MultivariateNormal(0, given).factor
        np.testing.assert_allclose(factor @ factor.T, cov, atol=2e-5)
        assert factor.shape[1] < 40
    with pytest.raises(ValueError, match="indefinite"):
        gmki.MultivariateNormal(0, cov - 0.01 * np.eye(80))


def test_a_sparse_covariance_is_its_dense_one_unless_that_is_too_large():
    cov = scipy.sparse.diags_array([0.3, 1.0, 0.3], offsets=[-1, 0, 1], shape=(6, 6))
    np.testing.assert_array_equal(gmki.MultivariateNormal(0, cov).cov, cov.toarray())
    with pytest.raises(ValueError, match="too large to be made dense"):
        gmki.MultivariateNormal(0, scipy.sparse.eye_array(10**5))


ROWS = np.random.default_rng(1).normal(size=(4, 6))
GRID = np.indices((3, 2)).reshape(2, -1).T
PRIORS = {
    "field": (
        gmki.GaussianField((3, 2), 2.0, mean=1.0),
        np.ones(6),
        np.exp(-np.linalg.norm(GRID[:, None] - GRID, axis=-1) / 2),
    ),
    "samples": (gmki.MultivariateNormal.from_samples(ROWS), ROWS.mean(0), np.cov(ROWS.T)),
    "singular": (gmki.MultivariateNormal(0, ROWS.T @ ROWS), np.zeros(6), ROWS.T @ ROWS),
}
METHODS = [
    gmki.GMKI(n_components=1),
    gmki.Auto(),
    gmki.EnsembleGMKI(n_components=1, n_members=32, n_iterations=4),
    gmki.DFGMVI(n_components=1, n_iterations=30),
    gmki.GMVI(n_components=1, n_iterations=60, dt=0.3),
]


@pytest.mark.parametrize("is_named", quick_first([True, False]))
@pytest.mark.parametrize("method", quick_first(METHODS), ids=lambda m: type(m).__name__)
@pytest.mark.parametrize("name", PRIORS)
def test_every_method_gives_the_closed_form(name, method, is_named, tmp_path):
    (prior, mean, cov), data = PRIORS[name], np.array([0.5, -0.2])
    gain = np.linalg.solve(cov[:2, :2] + 0.09 * np.eye(2), cov[:2])
    mean, std = mean + (data - mean[:2]) @ gain, np.sqrt(np.diag(cov - cov[:, :2] @ gain))
    take = (lambda p: p["u"]) if is_named else (lambda p: p)

    def forward(p):
        assert take(p).shape == prior.shape
        return take(p).ravel()[:2]

    whole = {"u": prior, "idle": gmki.Uniform(0, 1)} if is_named else prior
    guess = {"u": mean.reshape(prior.shape), "idle": 0.5} if is_named else mean.reshape(prior.shape)
    result = gmki.solve(gmki.Problem(forward, data, noise_std=0.3, prior=whole), method, init=guess)
    result.save(tmp_path / "result.npz")
    for found in (result, gmki.load(tmp_path / "result.npz")):
        assert take(found.mean).shape == take(found.sample(3)).shape[1:] == prior.shape
        np.testing.assert_allclose(take(found.mean).ravel(), mean, atol=0.03)
        np.testing.assert_allclose(take(found.std).ravel(), std, rtol=0.03)
        np.testing.assert_allclose(take(found.quantile(0.8413)).ravel(), mean + std, atol=0.06)
        best = found.best
        np.testing.assert_allclose(take(best.parameters).ravel()[:2], best.outputs, atol=1e-9)


@slow
def test_auto_counts_an_ensemble_by_its_members_and_checks_its_cells():
    rows = np.random.default_rng(0).normal(size=(5, 20_000))
    prior, model = gmki.MultivariateNormal.from_samples(rows), gmki.BlackBox(lambda u: u[:3])
    result = gmki.solve(gmki.Problem(model, np.zeros(3), noise_std=1.0, prior=prior))
    cross = np.cov(rows.T[:50])[:3]
    gain = np.linalg.solve(cross[:, :3] + np.eye(3), cross)
    assert result.reliable and result.method == "Auto"
    exact = np.sqrt(rows.var(0, ddof=1)[:50] - (gain * cross).sum(0))
    np.testing.assert_allclose(result.std[:50], exact, rtol=0.03)
