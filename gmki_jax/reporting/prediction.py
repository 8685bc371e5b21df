"""The model's outputs at posterior draws, without the model, and held against its true runs."""

import math
import warnings

import jax
import numpy as np
import scipy.linalg

from ..emulators import Frame
from ..methods.interface import TrueDraws
from ..mixtures.dense import GaussianMixture, Mixture, nearest_components
from ..model.likelihoods.noise import KNOWN
from .details import Details
from .interpolation import LARGEST_ERROR, ROUNDING, emulated, latest_runs, refitted

# Fewer effective runs than this at posterior draws can neither test a prediction nor give one.
FEWEST_TRUE_DRAWS = 10
# In the tails an emulator is taken to err by up to so many times its worst at the true draws.
TAIL_ERROR = 5.0
# Without true draws, so many runs stand in, from within this of a component's typical radius.
MOST_HELD, BULK = 500, 3.0
MATCHED_AT_ONCE = 256


def outputs_at(details: Details, mixture: Mixture, points: np.ndarray) -> np.ndarray:
    """Rows (n, size) at these draws. An output that fails against true runs is warned of.

    The chains' draws are true runs themselves, unless the archive has had to drop their outputs.
    """
    archive, drawn = details.archive, details.true_draws
    if (realised := details.realisations) is not None:
        rows_at = {point.tobytes(): row for point, row in zip(realised.points, realised.outputs)}
        found = [rows_at[point.tobytes()] for point in points]
        return np.reshape(found, (len(points), realised.outputs.shape[1]))
    if not isinstance(mixture, GaussianMixture):
        raise ValueError(
            "This result has no realisations to predict from, as the run stopped before its last "
            "rounds. Resume it from its checkpoint, or run the model on sample(n)."
        )
    if archive.layout is None or not (details.emulators or len(archive)):
        raise ValueError(
            "This result holds no runs to predict from. Files from before format 2 kept none."
        )
    if drawn is not None and details.draws is not None and not details.emulators:
        places = {point.tobytes(): run for point, run in zip(details.draws.points, drawn.runs)}
        runs = np.array([places[point.tobytes()] for point in points], int)
        if (runs >= archive.first_kept).all():
            return archive.outputs(runs)
    if (
        drawn is not None
        and drawn.weights.sum() ** 2 <= FEWEST_TRUE_DRAWS * (drawn.weights**2).sum()
    ):
        raise ValueError(
            "This result cannot predict, as the run ended before it had run the model at enough "
            "draws of the posterior. Run the model on sample(n), or solve again with larger caps."
        )
    with jax.enable_x64(True), jax.set_mesh(None):
        rows = emulated(details, mixture, points)
        if drawn is not None and (kept := drawn.runs >= archive.first_kept).any():
            drawn = TrueDraws(drawn.runs[kept], drawn.weights[kept] / drawn.weights[kept].sum())
            rows, is_off = _mended(details, mixture, drawn, points, rows)
            outcome = f"are drawn from {kept.sum()} true runs, each near its draw"
        else:
            held, outcome = _runs_in_the_bulk(details, mixture), "are rough"
            is_off = _judged(details, mixture, held)[0]
    if is_off.any():
        warnings.warn(
            f"No surrogate follows the output at {archive.layout.named_entries(is_off)} to "
            f"{LARGEST_ERROR} of its standard deviation, so those predictions {outcome}. For "
            "better ones, run the model on sample(n).",
            UserWarning,
            stacklevel=4,
        )
    return rows


def _judged(
    details: Details, mixture: GaussianMixture, held: TrueDraws
) -> tuple[np.ndarray, np.ndarray]:
    """`_compared`, for the method's own emulators."""
    archive = details.archive
    places = details.space.prior.from_standard(archive.points[held.runs])
    true = archive.outputs(held.runs)
    if len(true) < 2:
        return np.zeros(true.shape[1], bool), np.zeros(true.shape[1])
    return _compared(emulated(details, mixture, places), true, held.weights)


def _mended(
    details: Details,
    mixture: GaussianMixture,
    drawn: TrueDraws,
    points: np.ndarray,
    rows: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """The rows with each failing output refitted, and which outputs had to come from true runs."""
    archive, space = details.archive, details.space
    (is_off, worst), true = _judged(details, mixture, drawn), archive.outputs(drawn.runs)
    if len(again := np.flatnonzero(is_off & np.isfinite(true).all(0))):
        rows[:, again], left_out = refitted(details, drawn.runs, true[:, again], points)
        is_off[again], worst[again] = _compared(left_out, true[:, again], drawn.weights)
        is_off[again] |= np.isnan(rows[:, again]).any(0)
    rows = _within_reach(rows, archive.outputs(), worst)
    if is_off.any():
        places = space.prior.from_standard(archive.points[drawn.runs])
        partners = _partners(Frame.around(mixture, space.periods), points, places, drawn.weights)
        rows[:, is_off] = true[:, is_off][partners]
    return rows, is_off


def _runs_in_the_bulk(details: Details, mixture: GaussianMixture) -> TrueDraws:
    """The emulator may know these runs, so they can show that it fails but not that it holds."""
    runs, space = latest_runs(details, mixture), details.space
    places = space.prior.from_standard(details.archive.points[runs])
    radii = nearest_components(mixture, places, space.periods)[1]
    runs = runs[radii < np.sqrt(space.dim) + BULK][-MOST_HELD:]
    return TrueDraws(runs, np.ones(len(runs)) / max(len(runs), 1))


def _compared(
    predicted: np.ndarray, true: np.ndarray, weights: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Which outputs (size,) the predictions miss, and each one's worst error beyond rounding."""
    given = np.isfinite(true)
    shares = weights[:, None] * given / np.maximum(weights @ given, np.finfo(float).tiny)
    true = np.where(given, true, 0)
    with np.errstate(over="ignore", invalid="ignore"):
        errors = np.where(given, np.maximum(abs(predicted - true) - ROUNDING * abs(true), 0), 0)
        variances = (shares * (true - (shares * true).sum(0)) ** 2).sum(0)
        passes = (shares * errors**2).sum(0) <= LARGEST_ERROR**2 * variances
        worst = np.where(errors.max(0) > ROUNDING * np.sqrt(variances), errors.max(0), 0)
    # An output that the model gives only at some draws cannot be emulated. One it never gives can.
    return ~passes | (given.any(0) & ~given.all(0)), worst


def _within_reach(rows: np.ndarray, true: np.ndarray, worst: np.ndarray) -> np.ndarray:
    """Back within the range of all runs, where the emulator's own error may have led outside.

    An inexact emulator is not believed on a sign that no run had, as for expected counts.
    """
    inside = np.clip(rows, np.fmin.reduce(true), np.fmax.reduce(true))
    with np.errstate(invalid="ignore"):
        is_slip = (abs(rows - inside) < TAIL_ERROR * worst) | ((rows < 0) != (inside < 0))
    return np.where(is_slip & (worst > 0), inside, rows)


def _partners(
    frame: Frame, points: np.ndarray, places: np.ndarray, weights: np.ndarray
) -> np.ndarray:
    """For each point a place nearby, each place as often as its weight says.

    The nearest alone would favour the central ones, and so narrow the prediction.
    """
    from scipy.optimize import linear_sum_assignment
    from scipy.spatial.distance import cdist

    rng, sites, partners = np.random.default_rng(0), frame.whiten(places), []
    for some in np.split(
        frame.whiten(points), range(MATCHED_AT_ONCE, len(points), MATCHED_AT_ONCE)
    ):
        pool = rng.choice(len(places), len(some), p=weights)
        partners.append(pool[linear_sum_assignment(cdist(some, sites[pool], "sqeuclidean"))[1]])
    return np.concatenate(partners)


def deviations(details: Details, values: np.ndarray) -> np.ndarray | None:
    """Each observation's deviation (n, size) at these parameters, if the noise is Gaussian."""
    noise, data = details.noise, details.data
    if noise is None or data is None:
        return None
    # The levels come last, among values and among shown entries alike.
    first = values.shape[1] - (details.space.dim - details.space.n_forward)
    levels = np.column_stack([np.ones(len(values)), values[:, first:]])
    found = np.full((len(values), data.layout.size), np.nan)
    found[:, data.indices] = noise.std * levels[:, noise.levels - KNOWN]
    return found


def with_noise(
    details: Details, rows: np.ndarray, values: np.ndarray, rng: np.random.Generator
) -> np.ndarray | None:
    """Data as they might have been, if the noise is Gaussian. NaN where they are masked."""
    noise, data, spread = details.noise, details.data, deviations(details, values)
    if noise is None or data is None or spread is None:
        return None
    normal = rng.standard_normal((len(rows), data.size))
    spread[:, data.indices] = (
        spread[:, data.indices] * normal if noise.factor is None else normal @ noise.factor.T
    )
    return rows[:, : data.layout.size] + spread


def gaussian_terms(details: Details, rows: np.ndarray, values: np.ndarray) -> np.ndarray | None:
    """Each observation's log likelihood (n, size), if the noise is Gaussian. NaN where masked.

    With correlated noise it is given all the others, which is what leaving one out needs.
    """
    noise, data, terms = details.noise, details.data, deviations(details, values)
    if noise is None or data is None or terms is None:
        return None
    residuals, spreads = data.select(rows) - data.values, data.select(terms)
    if noise.factor is not None:
        precision = scipy.linalg.cho_solve((noise.factor, True), np.eye(data.size))
        spreads = np.diag(precision) ** -0.5
        residuals = residuals @ precision * spreads**2
    terms[:, data.indices] = -((residuals / spreads) ** 2) / 2 - np.log(math.tau**0.5 * spreads)
    return terms
