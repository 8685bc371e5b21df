"""What a run returns."""

import dataclasses
import functools
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from .. import storage
from .._arguments import FilePath, Seed, whole_number
from .._floating import shielded
from ..mixtures.dense import Mixture
from . import export, plots, summary
from .details import Details
from .history import History
from .posterior import Posterior
from .prediction import outputs_at

if TYPE_CHECKING:
    from matplotlib.figure import Figure

SAVED_FIELDS = (
    *(
        "method",
        "mixture",
        "log_evidence",
        "log_evidence_error",
        "pareto_k",
        "effective_draws",
        "r_hat",
        "reliable",
        "warnings",
    ),
    *("n_evaluations", "n_rounds", "n_failed", "n_gradients", "n_hessians", "first_failure"),
)


@shielded
@dataclasses.dataclass(frozen=True, repr=False)
class Mode:
    """One peak of the posterior, in the user's units.

    Attributes:
        mass: its posterior probability.
        mean: the mean within this mode, shaped as `Result.mean`.
        std: the standard deviation within this mode.
        components: the indices of its components in `Result.mixture`. Modes that are separated only
            by a gap in the prior share their components.
        mass_error: the standard error of the mass from `EnsembleGMKI`, and otherwise `None`.
    """

    mass: float
    mean: Any
    std: Any
    components: np.ndarray
    posterior: dataclasses.InitVar[Posterior]
    mass_error: float | None = None

    def __post_init__(self, posterior: Posterior) -> None:
        self._posterior: Posterior
        object.__setattr__(self, "_posterior", posterior)

    def quantile(self, q: ArrayLike) -> Any:
        """Each parameter's quantiles within this mode, as `Result.quantile` gives them.

        Args:
            q: a probability, or a sequence of them.
        """
        return self._posterior.space.shown(self._posterior.quantiles(q))

    def __repr__(self) -> str:
        rows, notes = summary.table([(self.mass, self._posterior)], [self.mass_error])
        return summary.text(None, [["", "mode"], *rows[1:]], notes)


@shielded
class Modes(list[Mode]):
    """A list of modes, heaviest first, that prints as a table."""

    def __init__(self, posterior: Posterior, errors: list[float | None]) -> None:
        self._shown = [(mass, own) for mass, _, own in posterior.modes], errors
        super().__init__(
            Mode(mass, *map(own.space.shown, own.moments), members, own, error)  # type: ignore[call-arg]
            for (mass, members, own), error in zip(posterior.modes, errors)
        )

    def __repr__(self) -> str:
        return summary.text(None, *summary.table(*self._shown))

    def _repr_html_(self) -> str:
        return summary.html(None, *summary.table(*self._shown))


@dataclasses.dataclass(frozen=True, eq=False)
class Runs:
    """A row for each forward run, reused ones first.

    Attributes:
        parameters: the model's, in the user's units: (n, d), or a dict by name.
        outputs: what it returned, (n, *shape) or a dict of such; NaN where it gave nothing.
        failed: (n,), whether each run failed.
        n_dropped: the oldest runs, left out because all outputs would pass 2²⁵ numbers (268 MB).
        log_likelihood: (n,), with all constants, and with the noise parameters that are most
            probable for each run. NaN if it failed.
    """

    parameters: Any
    outputs: Any
    failed: np.ndarray
    n_dropped: int
    log_likelihood: np.ndarray

    def __len__(self) -> int:
        return len(self.failed)


@dataclasses.dataclass(frozen=True, eq=False)
class Best:
    """The run with the highest likelihood.

    Attributes:
        parameters: its parameters, shaped as `Result.mean`.
        outputs: what the model returned there.
        log_likelihood: its log likelihood, with all constants.
    """

    parameters: Any
    outputs: Any
    log_likelihood: float


@shielded
@dataclasses.dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Result:
    """The approximate posterior, what it cost, and whether to trust it.

    Values are NumPy float64 in the user's units. They are dicts by name where the prior is a dict
    or the noise has parameters. An unnamed parameter vector then has the name "theta".

    `mean`, `std`, `quantile`, `sample` and `modes` describe one distribution: `mixture` where that
    is close enough, and otherwise weighted draws. The plots need the `plot` extra.

    Attributes:
        method: the method's name.
        mixture: the nearest `GaussianMixture`. For a lone Normal, MultivariateNormal or Flat prior
            its coordinates are the parameters; otherwise, and for a singular covariance, they are
            those in which the prior is standard normal. `EnsembleGMKI`'s has the same methods, and
            holds no d × d array.
        log_evidence: log p(y) with all constants, or `None`. A flat prior has density 1.
        log_evidence_error: its standard error, or `None`.
        pareto_k: the tail index of the check's importance weights, or `None`. Below 0.7 is good.
        effective_draws: the Markov chains' smallest effective sample size, over the bulk and the
            tails of every parameter. It is `None` if no chains ran.
        r_hat: their largest rank-normalised split R-hat, or `None` where no chains ran.
        reliable: `True` only if the check ran and passed.
        warnings: what to change, and what went wrong.
        n_evaluations: the new forward runs, failed ones included.
        n_rounds: the batches of runs that had to wait for one another.
        n_failed: the runs that failed.
        n_gradients: the gradients of the misfit that were computed, which only GMVI needs.
        n_hessians: the Hessians likewise, at d derivative passes each.
        first_failure: the parameters and traceback of the first failed run, or `None`.
    """

    method: str
    mixture: Mixture
    log_evidence: float | None
    log_evidence_error: float | None
    pareto_k: float | None
    effective_draws: float | None = None
    r_hat: float | None = None
    reliable: bool
    warnings: list[str]
    n_evaluations: int
    n_rounds: int
    n_failed: int
    n_gradients: int
    n_hessians: int
    first_failure: str | None
    _details: Details

    @functools.cached_property
    def _posterior(self) -> Posterior:
        own, runs = self._details, self._details.true_draws
        return Posterior(
            own.space,
            self.mixture,
            own.draws,
            own.finite_moments,
            own.realisations,
            peaks=own.landmarks and own.space.prior.from_standard(own.landmarks.points),
            is_sampled=runs is not None and len(runs.runs) > 0 and not own.emulators,
        )

    @property
    def _mass_errors(self) -> list[float | None]:
        own = self._details.approximation
        errors = [
            np.nan if own is None else own.mass_errors[k[0]] for _, k, _ in self._posterior.modes
        ]
        return [None if np.isnan(error) else float(error) for error in errors]

    @property
    def mean(self) -> Any:
        """The posterior mean. It is circular for an angle, and NaN where it does not exist."""
        return self._details.space.shown(self._posterior.moments[0].copy())

    @property
    def std(self) -> Any:
        """The standard deviation: circular for an angle, and infinite if it does not exist."""
        return self._details.space.shown(self._posterior.moments[1].copy())

    def quantile(self, q: ArrayLike) -> Any:
        """Each parameter's posterior quantile, shaped as `mean`.

        An angle's quantiles are counted from the point opposite its mean, so they may lie outside
        its bounds.

        Args:
            q: a probability, or a sequence of them, which adds a leading axis.
        """
        return self._details.space.shown(self._posterior.quantiles(q))

    @functools.cached_property
    def modes(self) -> list[Mode]:
        """The distinct modes, heaviest first."""
        return Modes(self._posterior, self._mass_errors)

    @property
    def n_realisations(self) -> int:
        """How many different draws `EnsembleGMKI` gives in `sample` and `predict`. Else zero."""
        return 0 if (own := self._details.approximation) is None else len(own.runs)

    @property
    def observation_names(self) -> tuple[str, ...] | None:
        """The names of the columns of `predict`, for a PEST case or a series with text labels.

        It is `None` for other observations.
        """
        data = self._details.data
        if data is None or not data.layout.is_single:
            return None
        labels = data.layout.parts[0].axes.labels
        if len(labels) != 1 or labels[0] is None or labels[0].dtype.kind != "U":
            return None
        return tuple(labels[0].tolist())

    @functools.cached_property
    def history(self) -> History:
        """The course of the solve, with an entry for each iteration."""
        return self._details.course.history(self._details.space)

    @property
    def runs(self) -> Runs:
        """Every forward run, with its parameters and outputs."""
        space, archive = self._details.space, self._details.archive
        values, outputs = archive.values(archive.kept), archive.outputs()
        outputs = outputs if archive.layout is None else archive.layout.split(outputs)
        return Runs(
            space.named(values),
            outputs,
            archive.failed[archive.first_kept :].copy(),
            archive.first_kept,
            self._details.fits()[0],
        )

    @property
    def best(self) -> Best | None:
        """The one among `runs` with the highest likelihood, or `None` if none has any."""
        (log_likelihoods, noise), archive = self._details.fits(), self._details.archive
        if archive.layout is None or not np.isfinite(log_likelihoods).any():
            return None
        i = np.nanargmax(log_likelihoods)
        run = np.array([archive.first_kept + i])
        outputs, values = archive.layout.split(archive.outputs(run)[0]), archive.values(run)[0]
        return Best(
            self._details.space.named(np.append(values, noise[i])),
            outputs,
            float(log_likelihoods[i]),
        )

    def sample(self, n: int, seed: Seed = 0) -> Any:
        """Independent draws from the posterior, as an array (n, d) or a dict by name.

        `EnsembleGMKI` gives its realisations, and repeats none unless `n` exceeds their number.

        Args:
            n: the number of draws.
            seed: an int or a JAX key.
        """
        return self._details.space.named(self._posterior.values(self._posterior.points(n, seed)))

    def predict(self, n: int, seed: Seed = 0) -> Any:
        """The model's outputs, without noise, at the draws `sample(n, seed)`. It runs no model.

        Args:
            n: the number of draws.
            seed: an int or a JAX key.

        Raises:
            ValueError: the runs cannot support a prediction. That is so if the solve was stopped
                too early, for `GMVI` with its default quadrature, and for a file of format 1.
        """
        rows = outputs_at(self._details, self.mixture, self._posterior.points(n, seed))
        assert self._details.archive.layout is not None
        return self._details.archive.layout.split(rows)

    def save(self, path: FilePath) -> None:
        """Write the result, with its runs, to a file that `gmki_jax.load` opens.

        Args:
            path: the file to write. No ending is added to it.
        """
        path, terms = (
            storage.as_path(path, "path"),
            export.default_terms(self._posterior, self._details),
        )
        storage.write(path, "result", {"result": describe(self) | {"default_terms": terms}})

    def to_arviz(self, n: int = export.DEFAULT_DRAWS, seed: Seed = 0) -> Any:
        """Draws as four chains, in the installed ArviZ's container. It needs the `arviz` extra.

        It has the groups `posterior`, `observed_data` and `predictions`. Gaussian noise adds
        `posterior_predictive`, and a likelihood with a term for each observation adds
        `log_likelihood`. A saved result has the terms of the user's own likelihood only for the
        default `n` and `seed`. The evidence is in `attrs`.

        The draws are those of `sample`, with any repeats next to one another, so R-hat and the
        effective sample size say nothing of their accuracy. A parameter called "chain" or "draw"
        gets an underscore. A data set with masked entries is flattened to its other entries, except
        in `predictions`.

        Args:
            n: the number of draws. `EnsembleGMKI` gives no more than it has realisations.
            seed: an int or a JAX key.
        """
        names = ("method", "log_evidence", "log_evidence_error", "n_evaluations")
        attrs = {name: getattr(self, name) for name in names if getattr(self, name) is not None}
        attrs |= {"reliable": int(self.reliable), "inference_library": "gmki-jax"}
        return export.to_arviz(self._posterior, self._details, attrs, whole_number(n, "n"), seed)

    def plot(
        self,
        parameters: Any = None,
        *,
        mode: int | None = None,
        truths: Any = None,
        priors: bool = False,
    ) -> "Figure":
        """Marginals, and each mode's 68% and 95% regions in pairs, as a matplotlib figure.

        Args:
            parameters: names or indices. By default the first eight, or six of many.
            mode: an index into `modes`, to see that one up close.
            truths: values to mark, shaped as `mean`. A dict may leave some out.
            priors: whether to draw each prior's density on its marginal.
        """
        return plots.corner(self._posterior, parameters, mode, truths, priors)

    def plot_field(self, name: str | None = None) -> "Figure":
        """A matplotlib figure of a field's mean, standard deviation and a few draws, by mode.

        A grid in three dimensions is shown by the middle layer of its shortest axis.

        Args:
            name: the field's key in the prior. It may be left out if the prior has only one array.
        """
        return plots.field(self._posterior, name)

    def plot_convergence(self) -> "Figure":
        """The course of the run against forward runs, as a matplotlib figure."""
        return plots.convergence(self.history)

    def plot_fit(self) -> "Figure":
        """A matplotlib figure of the data and predictive band, by column or data set."""
        return plots.fit(self._posterior, self._details)

    def _parts(self) -> tuple[str, summary.Table, list[str]]:
        rows, notes = summary.table(
            [(mass, posterior) for mass, _, posterior in self._posterior.modes], self._mass_errors
        )
        return (
            summary.headline(self, len(self._posterior.modes)),
            rows,
            notes + summary.verdict(self, self._details.approximation),
        )

    def __repr__(self) -> str:
        return summary.text(*self._parts())

    def _repr_html_(self) -> str:
        return summary.html(*self._parts())


def details_of(result: Result) -> Details:
    """What the rest of the package may read of a result beyond its public fields."""
    return result._details


def describe(result: Result) -> dict[str, Any]:
    return {name: getattr(result, name) for name in SAVED_FIELDS} | details_of(result).describe()


def rebuild(version: int, saved: dict[str, Any]) -> Result:
    details = Details.from_format_1(saved) if version == 1 else Details.rebuild(saved)
    # Format 1 did not count rounds. Its history has nearly one entry for each.
    lacking: dict[str, Any] = dict.fromkeys(("log_evidence_error", "effective_draws", "r_hat"))
    fields: dict[str, Any] = lacking | {"n_rounds": len(details.course.stages)} | saved
    return Result(**{name: fields[name] for name in SAVED_FIELDS}, _details=details)


@shielded
def load(path: FilePath) -> Result:
    """Open a saved result. It needs no forward model.

    Args:
        path: a file from `Result.save`, or a checkpoint, whose solve may still be running.
    """
    saved = storage.read(storage.as_path(path, "path"), only="result")
    return rebuild(saved.version, saved.content)
