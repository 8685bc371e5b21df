"""The checks' power: errors of known size are planted in otherwise perfect samples."""

import re

import numpy as np
import pytest
from scipy.special import softmax

import gmki_jax as gmki
from gmki_jax.methods.auto import limits, messages
from gmki_jax.methods.auto.checks import comparison
from gmki_jax.methods.auto.checks.diagnostics import Stratum, assess, lost_peaks, open_edge
from gmki_jax.methods.auto.stage import Estimate, Fault, Kind
from tests.helpers import ROOT
from tests.methods.auto.stages import Bench

DIM, SHAPE, SEEDS = 20, (40, 64), range(5)


@pytest.fixture
def bench():
    model, prior = gmki.BlackBox(np.copy, batched=True), gmki.Normal(np.zeros(DIM), 1)
    return Bench(gmki.Problem(model, np.zeros(DIM), noise_std=1, prior=prior))


def stratum(points, modes=0, mass=1.0, error=0.01):
    heights, modes = -(points**2).sum(2) / 2, np.broadcast_to(modes, SHAPE)
    return Stratum(points, heights, modes, mass, error)


def perfect(rng):
    return rng.normal(size=(*SHAPE, DIM))


def stuck_along_a_sum(rng):
    """No chain moves along it, which each parameter alone hardly shows."""
    x = perfect(rng)
    return [stratum(x - x.mean(2, keepdims=True) + x[:1].mean(2, keepdims=True))]


def stuck_in_two_modes(rng):
    """They differ so little in any one parameter that only their masses show it."""
    return [stratum(perfect(rng), modes=np.arange(64) % 2)]


def two_regions(error):
    return lambda rng: [stratum(perfect(rng), k, 0.5, error) for k in (0, 1)]


def changed(shift=0.0, scale=1.0):
    """In the first parameter."""

    def planted(rng):
        x = perfect(rng)
        x[..., 0] = shift + scale * x[..., 0]
        return [stratum(x)]

    return planted


HALF = np.arange(64) % 2
PLANTED = {
    "two starts a deviation apart": (changed(shift=HALF), Kind.MOMENT_NOISE),
    "two starts of unlike widths": (changed(scale=1 + 2 * HALF), Kind.R_HAT),
    "a drift": (changed(shift=np.linspace(0, 0.9, 40)[:, None]), Kind.DRIFT),
    "a sum of parameters": (stuck_along_a_sum, Kind.MOMENT_NOISE),
    "a mode's mass within a region": (stuck_in_two_modes, Kind.MASS_NOISE),
    "masses off by 0.035": (two_regions(0.1), Kind.MASS_NOISE),
    "the evidence": (lambda rng: [stratum(perfect(rng), error=0.1)], Kind.EVIDENCE_NOISE),
}


def found(bench, planted):
    return [
        assess(bench.inputs, planted(np.random.default_rng(seed)), limits.FEWEST_CHAIN_DRAWS)
        for seed in SEEDS
    ]


@pytest.mark.parametrize("name", PLANTED)
def test_a_planted_error_is_found_every_time(name, bench):
    planted, kind = PLANTED[name]
    assert all(kind in [fault.kind for fault in one.faults] for one in found(bench, planted))


def test_perfect_samples_pass(bench):
    assert not any(one.faults for x in (changed(), two_regions(0.02)) for one in found(bench, x))


def test_the_effective_draws_are_those_of_an_autoregression(bench):
    def sticky(rng):
        x = perfect(rng)
        for i in range(1, len(x)):
            x[i, :, 0] = 0.6 * x[i - 1, :, 0] + 0.8 * x[i, :, 0]
        return [stratum(x)]

    draws = np.mean([one.effective_draws for one in found(bench, sticky)])
    assert draws == pytest.approx(40 * 64 * (1 - 0.6) / (1 + 0.6), rel=0.2)


@pytest.mark.parametrize(("reach", "is_lost", "expected"), [(1.5, 1, 1), (1.5, 0, 0), (4, 1, 0)])
def test_an_edge_is_open_if_the_network_loses_the_model_where_the_draws_stop_short(
    reach, is_lost, expected, bench
):
    rng = np.random.default_rng(0)
    points = rng.laplace(size=(2560, DIM))
    points[:, 3] = np.minimum(rng.normal(size=2560), reach) + 0.01 * points[:, 0]
    runs, is_outermost = bench.run(points).runs, points[:, 3] > np.sort(points[:, 3])[-50]
    gaps = 0.5 * rng.normal(size=len(points)) + 8 * is_lost * is_outermost
    faults = open_edge(bench.inputs, points, runs, gaps)
    assert [fault.subject for fault in faults] == ["theta[3]"] * expected


def test_chains_that_agree_on_one_of_two_peaks_are_found_out():
    model = gmki.BlackBox(lambda t: np.hstack([abs(t[:, :1] - 1), t[:, 1:]]), batched=True)
    problem = gmki.Problem(model, [1, 0], noise_std=0.1, prior=gmki.Normal([0, 0], 1))
    inputs = Bench(problem).searched().inputs
    peaks, log_evidence = inputs.laplace(), np.logaddexp.reduce(inputs.log_masses())
    draws = np.asarray(peaks.sample(0, 1000))
    assert not lost_peaks(inputs, peaks, draws, log_evidence)
    assert lost_peaks(inputs, peaks, draws[draws[:, 0] < 1], log_evidence)


@pytest.mark.parametrize("shift", [0, 0.3])
def test_krigings_check_sees_a_shift_along_a_sum_of_parameters(shift):
    for rng in map(np.random.default_rng, SEEDS):
        x = rng.normal(size=(600, 24))
        true = softmax(shift * x.sum(1) / 24**0.5 + 0.05 * rng.normal(size=600))
        faults = comparison.compare(true, np.full(600, 1 / 600), x, np.ones((600, 1))).faults()
        assert (Kind.SHIFT in [fault.kind for fault in faults]) == bool(faults) == bool(shift)


def test_the_manual_has_every_limit_at_its_value():
    page = (ROOT / "docs" / "reference" / "limits.md").read_text()
    rows = re.findall(r"\| `([A-Z_]+)` \| ([\d.]+) \|", page)
    constants = {name: value for name, value in vars(limits).items() if name.isupper()}
    assert {name: float(value) for name, value in rows} == pytest.approx(constants, rel=0.005)


@pytest.mark.parametrize("kind", Kind)
def test_every_fault_is_a_sentence_and_promises_no_budget_by_itself(kind, bench):
    estimate = Estimate(None, faults=[Fault(kind, 0.5, 0.1, "theta[2]")])
    (warning,) = messages.on_the_check(estimate, bench.space, 1000)
    assert "{" not in warning and "nan" not in warning and "to about" not in warning
