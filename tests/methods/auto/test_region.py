"""One round of a region's moves, alone."""

import warnings

import numpy as np

from gmki_jax.methods.auto.chains.moves import Move
from gmki_jax.methods.auto.chains.records import Chains
from gmki_jax.methods.auto.chains.region import PendingMoves, Region
from tests.methods.auto.test_chain_parts import MATRIX, POSTERIOR, bench_of


def test_a_move_that_the_model_and_the_network_both_rule_out_is_rejected_in_silence():
    bench = bench_of(lambda t: np.where(t[:, :1] > 5, np.nan, t @ MATRIX))
    chains = Chains.of(bench.run(np.asarray(POSTERIOR.sample(0, 64))))
    region, points = Region.at(bench.inputs, POSTERIOR, None, chains), chains.points + 10
    kinds, nowhere = np.full(64, Move.NETWORK), np.full(64, -np.inf)
    region.pending = PendingMoves(kinds, points, np.zeros(64), nowhere, np.ones(64, bool))
    batch, everywhere = bench.run(points), lambda points: np.ones(len(points), bool)
    with warnings.catch_warnings(action="error", category=RuntimeWarning):
        region.absorb(bench.inputs, batch, everywhere, np.random.default_rng(0))
    np.testing.assert_array_equal(region.chains.runs, chains.runs)
