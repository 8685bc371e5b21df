"""What a round sends to the device, and what it compiles."""

import jax
import numpy as np
import pytest

import gmki_jax as gmki
from gmki_jax import _compiling
from gmki_jax.emulators import kernel, network
from gmki_jax.methods.auto.chains import guide
from gmki_jax.methods.auto.chains.moves import Move
from gmki_jax.methods.auto.chains.records import Chains
from gmki_jax.methods.auto.chains.region import Region
from gmki_jax.mixtures.dense import from_factors
from tests.helpers import slow
from tests.methods.auto.stages import Bench


class Traffic:
    """The numbers that go up as arguments or by `device_put`, and the compilations."""

    def __init__(self, monkeypatch):
        self.sent, self.compiled = 0, 0
        for module, name in ((_compiling, "is_traced"), (jax, "device_put")):
            monkeypatch.setattr(module, name, self.counting(getattr(module, name)))

    def counting(self, function):
        def counted(*arguments):
            leaves = jax.tree.leaves(arguments)
            self.sent += sum(leaf.size for leaf in leaves if isinstance(leaf, np.ndarray))
            return function(*arguments)

        return counted

    def heard(self, event, duration, **details):
        self.compiled += "backend_compile" in event

    def of(self, work):
        self.sent, self.compiled = 0, 0
        work()
        return self.sent, self.compiled


@pytest.fixture
def traffic(monkeypatch):
    found = Traffic(monkeypatch)
    jax.monitoring.register_event_duration_secs_listener(found.heard)
    yield found
    jax.monitoring.unregister_event_duration_listener(found.heard)


@slow
def test_a_round_of_the_chains_sends_only_their_places_and_compiles_nothing(traffic):
    model, rng = gmki.BlackBox(lambda t: t, batched=True), np.random.default_rng(0)
    bench = Bench(gmki.Problem(model, np.zeros(3), noise_std=1, prior=gmki.Normal(np.zeros(3), 1)))
    mixture = from_factors(np.zeros(1), np.zeros((1, 3)), 0.7 * np.eye(3)[None])
    batch, inputs = bench.run(mixture.sample(0, 64)), bench.inputs
    region = Region.at(inputs, mixture, None, Chains.of(batch))
    no_depth, is_own = lambda points, misfits: 0 * misfits, lambda z: np.ones(len(z), bool)
    region.guide = guide.learnt(inputs, None, mixture, no_depth, region.tally, 64, rng)
    region.shares = np.eye(len(Move))[Move.NETWORK]

    def one_round():
        region.absorb(inputs, bench.run(region.propose(inputs, is_own, rng)), is_own, rng)

    sent, compiled = traffic.of(one_round)
    assert sent > network.cost(region.guide.network) and compiled
    later = []
    for region.guide.n_leapfrogs in (16, 200):
        later.append(traffic.of(one_round))
    assert later[0] == later[1]
    assert later[0][0] < 6 * region.chains.points.size and later[0][1] == 0


@slow
def test_a_compiled_emulator_stays_on_its_device(traffic, monkeypatch):
    monkeypatch.setattr(kernel, "is_compiled", lambda: True)
    x, active = np.random.default_rng(0).normal(size=(120, 3)), np.ones(10, bool)
    u = np.zeros((kernel.AT_ONCE, 3))

    def fit_and_predict(count):
        fitted, factors, _ = kernel.fit(
            x[:count], x[:count], np.eye(3), 0 * x[:count, 0] + 1, active
        )
        traffic.sent = 0
        kernel.outputs_at(fitted, u), kernel.deviations_at(fitted, factors, u)

    assert traffic.of(lambda: fit_and_predict(100))[1] > 0
    assert traffic.of(lambda: fit_and_predict(120)) == (2 * u.size, 0)
