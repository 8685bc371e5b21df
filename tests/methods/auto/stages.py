"""Driving one of Auto's stages alone, with no `Run` around it."""

import io

import numpy as np

from gmki_jax import storage
from gmki_jax.methods.auto.search.basins import Basins
from gmki_jax.methods.auto.search.model_noise import ModelNoise
from gmki_jax.methods.auto.search.multistart import Search
from gmki_jax.methods.auto.stage import StageInputs
from gmki_jax.methods.auto.strategy import AutoStrategy
from gmki_jax.methods.interface import Batch
from gmki_jax.model.archive import Archive, capacity


def revived(state):
    storage.dump(file := io.BytesIO(), "test", state)
    return storage.revive(storage.from_bytes(file.getvalue()), AutoStrategy.records)


class Bench:
    """A problem with a batched black box, its archive, and a search on it."""

    def __init__(self, problem, guesses=None, seed=0):
        self.statement, self.seed = problem.statement, seed
        self.space, layout = self.statement.space, self.statement.layout
        self.likelihood = self.statement.likelihood(layout)
        self.archive = Archive(self.space, layout)
        guesses = np.empty((0, self.space.dim)) if guesses is None else guesses
        basins = Basins(ModelNoise(1e-15, 1e-16), np.full(self.space.dim, 2))
        self.search, self.capacity = Search(basins, guesses, seed, None), capacity(layout.size)

    def run(self, points):
        values = self.space.values(self.space.prior.from_standard(points))[
            :, : self.space.n_forward
        ]
        outputs = self.statement.forward(self.space.argument(values))
        rows = (
            self.likelihood.layout.rows(outputs, len(points), "outputs")
            if len(points)
            else np.empty((0, self.likelihood.layout.size))
        )
        failed, runs = self.likelihood.failed(rows), len(self.archive) + np.arange(len(points))
        misfits = (
            np.where(failed, np.nan, self.likelihood.misfits(rows, points))
            if len(points)
            else np.empty(0)
        )
        self.archive.add(points, values, misfits, failed, rows)
        return Batch(points, misfits, failed, self.likelihood.cleaned(rows), runs)

    @property
    def inputs(self):
        basins = self.search.basins
        peaks, model_noise = basins.peaks(self.space), basins.model_noise.size
        return StageInputs(
            basins.units(self.space),
            self.likelihood,
            self.archive,
            peaks,
            model_noise,
            self.capacity,
        )

    def drive(self, stage, budget=20_000, between=lambda stage: stage):
        """The stage once it asks for no more. It goes through `between` before every call."""
        end = len(self.archive) + budget
        if isinstance(stage, Search):
            stage.allowance = stage.spent + budget
        while True:
            stage, left = self._kept(between(stage)), end - len(self.archive)
            rng = np.random.default_rng([self.seed, len(self.archive)])
            if (points := stage.request(self.inputs, left, rng)) is None:
                return stage
            stage, batch = self._kept(between(stage)), self.run(points)
            stage.absorb(self.inputs, batch, rng)

    def _kept(self, stage):
        self.search = stage if isinstance(stage, Search) else self.search
        return stage

    def searched(self, **options):
        self.drive(self.search, **options)
        return self
