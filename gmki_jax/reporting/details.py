"""What a result holds beyond its public fields, and how that is saved."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .. import emulators
from ..emulators import Emulator
from ..methods.interface import Approximation, Landmarks, TrueDraws
from ..mixtures.dense import Draws
from ..model.archive import Archive
from ..model.data.layout import Layout
from ..model.data.observations import Data
from ..model.likelihoods.noise import KNOWN, Noise
from ..model.space import Space
from .history import Course
from .posterior import Realisations


class Examples(NamedTuple):
    """The few runs that a file of format 1 kept, to show the fit."""

    points: np.ndarray  # (n, d), in the mixture's coordinates
    outputs: np.ndarray  # (n, size)


@dataclasses.dataclass(frozen=True)
class Pointwise:
    """The user's likelihood, from outputs and parameters to its terms. No pickle takes it along."""

    terms: Callable[[np.ndarray, np.ndarray], np.ndarray]

    def __reduce__(self) -> tuple[Any, ...]:
        return type(None), ()


@dataclasses.dataclass(frozen=True)
class Details:
    space: Space
    data: Data | None
    noise: Noise | None  # if it is Gaussian
    archive: Archive
    course: Course
    finite_moments: np.ndarray
    draws: Draws | None = None
    emulators: list[Emulator] = dataclasses.field(default_factory=list)
    sampled_by_runs: bool = False  # of formats 2 and 3: the latest runs are about posterior draws
    landmarks: Landmarks | None = None
    examples: Examples | None = None
    true_draws: TrueDraws | None = None
    best_noise: np.ndarray | None = None  # for each kept run: Φ at its best noise, and that noise
    pointwise: Pointwise | None = None
    # What a saved result has in its place: the terms at the draws that `to_arviz` takes by default.
    default_terms: np.ndarray | None = None
    approximation: Approximation | None = None

    def fits(self) -> tuple[np.ndarray, np.ndarray]:
        """Of each kept run: the log likelihood, and the noise parameters in the user's units.

        Before format 5, the noise parameters are those with which the run was made.
        """
        archive, kept = self.archive, self.archive.kept
        misfits, noise = archive.misfits[kept], np.empty((len(archive.misfits[kept]), 0))
        if self.best_noise is not None:
            misfits, noise = self.best_noise[:, 0], self.best_noise[:, 1:]
        elif self.space.n_forward < self.space.dim:
            noise = self.space.standard_values(archive.points[kept])[:, self.space.n_forward :]
        constant = 0 if self.noise is None else self.noise.log_normaliser
        return constant - misfits, noise

    @functools.cached_property
    def realisations(self) -> Realisations | None:
        if self.approximation is None or not len(runs := self.approximation.runs):
            return None
        points = self.space.prior.from_standard(self.archive.points[runs].astype(float))
        return Realisations(points, self.approximation.components, self.approximation.outputs)

    def describe(self) -> dict[str, Any]:
        noise = self.noise
        return {
            "space": self.space.describe(),
            "data": self.data and self.data.describe(),
            "noise": noise and {"std": noise.std, "levels": noise.levels, "factor": noise.factor},
            "archive": self.archive.describe(),
            "course": list(self.course),
            "finite_moments": self.finite_moments,
            "draws": self.draws and list(self.draws),
            "emulators": [emulators.describe(emulator) for emulator in self.emulators],
            "sampled_by_runs": self.sampled_by_runs,
            "landmarks": self.landmarks and list(self.landmarks),
            "examples": self.examples and list(self.examples),
            "true_draws": self.true_draws and list(self.true_draws),
            "best_noise": self.best_noise,
            "default_terms": self.default_terms,
            "approximation": self.approximation and list(self.approximation),
        }

    @classmethod
    def rebuild(cls, saved: dict[str, Any]) -> "Details":
        space, approximation = Space.rebuild(saved["space"]), saved.get("approximation")
        return cls(
            space=space,
            data=saved["data"] and Data.rebuild(saved["data"]),
            noise=saved["noise"] and Noise(priors={}, **saved["noise"]),
            archive=Archive.rebuild(saved["archive"], space),
            course=Course(*saved["course"]),
            finite_moments=saved["finite_moments"],
            draws=saved["draws"] and Draws(*saved["draws"]),
            emulators=[emulators.rebuild(emulator) for emulator in saved["emulators"]],
            sampled_by_runs=saved["sampled_by_runs"],
            landmarks=saved["landmarks"] and Landmarks(*saved["landmarks"]),
            examples=saved["examples"] and Examples(*saved["examples"]),
            # Formats 2 and 3 did not note them.
            true_draws=TrueDraws(*saved["true_draws"]) if saved.get("true_draws") else None,
            # Nor did format 4 these.
            best_noise=saved.get("best_noise"),
            default_terms=saved.get("default_terms"),
            approximation=approximation and Approximation(*approximation),
        )

    @classmethod
    def from_format_1(cls, saved: dict[str, Any]) -> "Details":
        """That format kept the unmasked observations flat, and no archive."""
        prior = saved["_space"]
        extra = {
            "n_model_blocks": len(prior["blocks"]),
            "takes_vector": prior["names"] is None,
            "fixed": {},
        }
        space, (indices, values, std) = Space.rebuild(prior | extra), saved["_observed"]
        indices = indices.astype(int)

        def spread(selected: np.ndarray) -> np.ndarray:
            full = np.full((*selected.shape[:-1], indices.max() + 1), np.nan)
            full[..., indices] = selected
            return full

        data, kept = (
            Data(Layout.plain((int(indices.max()) + 1,)), spread(values), indices),
            saved["_predictions"],
        )
        count = len(np.unique(saved["_history"][:, 0]))
        return cls(
            space=space,
            data=data,
            noise=Noise(std, np.full(len(std), KNOWN), {}),
            archive=Archive(space, data.layout),
            course=Course(
                saved["_history"],
                np.full(count, "iterate"),
                np.zeros(count, int),
                np.full(count, np.nan),
            ),
            finite_moments=np.full(space.dim, 2),
            examples=kept and Examples(kept["points"], spread(kept["outputs"])),
        )
