"""A kernel emulator's inputs: whichever form of the parameters the model is smooth in."""

from typing import NamedTuple

import numpy as np

from .._arrays import wrapped
from ..mixtures.dense import lower_factor
from ..model.priors.distributions import PERIOD
from ..model.space import Space
from .frame import Frame

# An angle whose deviation passes this share of a turn goes round the circle.
WIDE = 0.1


class Inputs(NamedTuple):
    """The parameters as coordinates or as the user's values, and then whitened.

    Angles are often known only in sums, such as a phase and a periastron. So each is first combined
    with whole multiples of the earlier ones. What is then still wide enters by its cosine and sine.
    """

    in_values: bool
    origin: np.ndarray  # (angles,)
    links: np.ndarray  # (angles, angles): whole numbers, unit lower triangular
    wide: np.ndarray  # (angles,)
    whitening: Frame

    @classmethod
    def around(cls, space: Space, frame: Frame, in_values: bool) -> "Inputs":
        angles = space.periodic[: space.n_forward]
        links, wide = np.eye(angles.sum()), np.zeros(angles.sum(), bool)
        if not (in_values or angles.any()):
            return cls(False, np.empty(0), links, wide, frame)
        cov = frame.factor[angles] @ frame.factor[angles].T
        for j in range(len(links)):
            earlier = np.flatnonzero(wide)
            links[j, earlier] = -np.round(
                np.linalg.solve(cov[np.ix_(earlier, earlier)], cov[earlier, j])
            )
            wide[j] = links[j] @ cov @ links[j] > (WIDE * PERIOD) ** 2
        inputs = cls(in_values, frame.centre[angles], links, wide, frame)
        normal = np.random.default_rng(0).standard_normal((32 * len(angles) + 64, len(angles)))
        features = inputs._features(space, frame.place(normal))
        offsets = (features - features.mean(0)) / np.sqrt(len(features))
        floor = np.diag(np.finfo(float).eps * abs(features).max(0) + np.finfo(float).tiny ** 0.5)
        factor = lower_factor(np.hstack([offsets.T, floor]))
        return inputs._replace(whitening=Frame(features.mean(0), factor, np.zeros(len(factor))))

    def _features(self, space: Space, points: np.ndarray) -> np.ndarray:
        points, angles = points[:, : space.n_forward], space.periodic[: space.n_forward]
        others = (space.standard_values(points) if self.in_values else points)[:, ~angles]
        sums = wrapped(
            (points[:, angles] - self.origin) @ self.links.T, np.full(angles.sum(), PERIOD)
        )
        turns = 2 * np.pi / PERIOD * sums[:, self.wide]
        return np.hstack([others, sums[:, ~self.wide], np.cos(turns), np.sin(turns)])

    def of(self, space: Space, points: np.ndarray) -> np.ndarray:
        return self.whitening.whiten(self._features(space, points))
