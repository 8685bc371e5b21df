"""Over data sets drawn from the prior and the noise: are the truth's ranks uniform, and is the
evidence's error right?
"""

import argparse
import dataclasses

import numpy as np
from scipy import stats

import gmki_jax as gmki

from .measuring.report import Table, in_parallel
from .problems.traps import Trap

TIMES, N_DRAWS, BINS = np.linspace(0.2, 3, 6), 99, 10
MODELS = {
    "a decay": Trap(
        lambda t: [(2 + t[1]) * np.exp(-t[0] * time) for time in TIMES], np.zeros(6), 0.2, 0.7
    ),
    "a square and a wave": Trap(
        lambda t: [t[0] ** 2 + t[1] / 2, np.sin(2 * t[1]) + t[0] / 4], np.zeros(2), 0.25
    ),
}


def trial(name: str, seed: int, exact_draws: int | None) -> tuple[np.ndarray, float, bool]:
    """The truth's ranks, the evidence's error in its own standard errors, and `reliable`."""
    rng, model = np.random.default_rng([seed, 1]), MODELS[name]
    truth = model.values(rng.standard_normal((1, 2)))
    trap = dataclasses.replace(
        model, y=model.outputs(truth)[0] + model.noise * rng.standard_normal(len(model.y))
    )
    result = gmki.solve(trap.problem, gmki.Auto(exact_draws=exact_draws), seed=seed, progress=False)
    ranks = (np.column_stack(list(result.sample(N_DRAWS, seed).values())) < truth).sum(0)
    return (
        ranks,
        (result.log_evidence - trap.grid(400).log_evidence) / result.log_evidence_error,
        result.reliable,
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data-sets", type=int, default=200)
    parser.add_argument("--exact-draws", type=int, help="end every solve with the chains")
    args = parser.parse_args()
    count, table = args.data_sets, Table("calibration" + "-chains" * bool(args.exact_draws))
    for problem in MODELS:
        ranks, scores, reliable = map(
            np.array,
            zip(*in_parallel(trial, [(problem, i, args.exact_draws) for i in range(count)])),
        )
        tests = [
            stats.chisquare(np.bincount(column * BINS // (N_DRAWS + 1), minlength=BINS))
            for column in ranks.T
        ]
        table.add(
            {
                "problem": problem,
                "reliable": f"{reliable.sum()} of {count}",
                "p of uniform ranks, each parameter": ", ".join(
                    f"{test.pvalue:.2f}" for test in tests
                ),
                "evidence within 1, 2 and 3 errors": ", ".join(
                    f"{(abs(scores) < n).mean():.0%}" for n in (1, 2, 3)
                ),
            }
        )
