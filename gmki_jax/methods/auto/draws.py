"""Draws from around the mixture, pooled over rounds, for the refit and the check."""

import dataclasses

import numpy as np

from ...mixture import GaussianMixture, draw, from_factors, normalised

# The proposal's shares: the mixture, the mixture widened once and twice, and the prior.
SHARES = np.array([0.62, 0.26, 0.09, 0.03])
NEIGHBOURS = 3


def proposal_around(mixture: GaussianMixture) -> GaussianMixture:
    """The mixture with more weight on its light components, and wider copies that look for missed tails."""
    dim = mixture.means.shape[1]
    log_weights = np.logaddexp(mixture.log_weights, normalised(mixture.log_weights / 2)) - np.log(2)
    # The wide copies favour the components furthest out, where a curved tail would go on unseen.
    reach = ((mixture.means - mixture.mean) ** 2 + (mixture.factors**2).sum(2)) / np.diag(mixture.cov)
    outward = normalised(mixture.log_weights / 2 + 1.5 * np.log(np.minimum(reach.max(1), 50)))
    widening = 1 + min(1, (2 / dim) ** 0.5)
    return from_factors(
        np.append(np.log(SHARES[:3, None]) + [log_weights, outward, outward], np.log(SHARES[3])),
        np.vstack([*[mixture.means] * 3, np.zeros(dim)]),
        np.concatenate([*(mixture.factors * widening**power for power in range(3)), np.eye(dim)[None]]),
    )


def stratified_draws(proposal: GaussianMixture, n: int, rng: np.random.Generator) -> np.ndarray:
    """n draws in random order, each component giving its share to within one."""
    edges = np.floor(np.minimum(np.cumsum(proposal.weights), 1) * n + rng.random()).astype(int)
    edges[-1] = n
    return rng.permutation(draw(proposal, np.diff(edges, prepend=0), rng))


@dataclasses.dataclass
class Sample:
    """Points from a known density, with the unnormalised posterior at each."""

    points: np.ndarray
    log_target: np.ndarray  # −Φ_R; −inf in a region where the model fails
    log_proposal: np.ndarray

    @property
    def log_ratios(self) -> np.ndarray:
        return self.log_target - self.log_proposal


@dataclasses.dataclass
class Pool:
    """Every draw so far. Together they are one sample of the mixture of all proposals."""

    points: np.ndarray
    misfits: np.ndarray  # NaN where the run failed
    log_density: np.ndarray  # log Σ count · proposal(x)
    proposals: list[GaussianMixture]
    counts: list[int]

    @classmethod
    def empty(cls, dim: int) -> "Pool":
        return cls(np.empty((0, dim)), np.empty(0), np.empty(0), [], [])

    def add(self, proposal: GaussianMixture, points: np.ndarray, misfits: np.ndarray) -> None:
        earlier = np.full(len(points), -np.inf)
        for count, old in zip(self.counts, self.proposals):
            earlier = np.logaddexp(earlier, np.log(count) + old.log_prob(points))
        self.points, self.misfits = np.vstack([self.points, points]), np.append(self.misfits, misfits)
        latest = np.log(len(points)) + proposal.log_prob(self.points)
        self.log_density = np.logaddexp(np.append(self.log_density, earlier), latest)
        self.proposals.append(proposal)
        self.counts.append(len(points))

    def samples(self) -> tuple[Sample, Sample]:
        """All draws, and the last round's alone.

        Failures that cluster mark a region where the posterior is zero. Scattered ones are accidents that say
        nothing about the parameters, and are left out.
        """
        failed = np.isnan(self.misfits)
        usable = ~failed | self._failures_cluster(failed)
        log_target = np.where(failed, -np.inf, -self.misfits)
        fresh = usable & (np.arange(len(failed)) >= len(failed) - self.counts[-1])
        return (
            Sample(self.points[usable], log_target[usable], self.log_density[usable] - np.log(len(failed))),
            Sample(self.points[fresh], log_target[fresh], self.proposals[-1].log_prob(self.points[fresh])),
        )

    def _failures_cluster(self, failed: np.ndarray) -> bool:
        """Whether a failure's nearest neighbours, or its place along some direction, foretell it beyond chance."""
        count, (n, d) = int(failed.sum()), self.points.shape
        if count < 2 or n - count <= d + NEIGHBOURS:
            return False
        from scipy.spatial import KDTree
        from scipy.special import bdtrc, chdtrc
        from scipy.stats import rankdata

        # Ranks make both tests blind to scales and to outliers.
        ranks = rankdata(self.points, axis=0) - (n + 1) / 2
        asked = ranks[failed][:500]
        failed_neighbours = failed[KDTree(ranks).query(asked, NEIGHBOURS + 1)[1][:, 1:]].sum()
        # Neighbours are often mutual, so each counts half.
        by_neighbours = bdtrc(failed_neighbours // 2 - 1, NEIGHBOURS * len(asked) // 2, count / n)
        explained = np.linalg.qr(ranks)[0].T @ (failed - failed.mean())
        by_direction = chdtrc(d, explained @ explained / failed.var())
        return bool(min(by_neighbours, by_direction) < 1e-4)
