"""The prior that a control file states, with any parts that the user has replaced."""

import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from ...model.priors.composite import Composite
from ...model.priors.distributions import (
    Distribution,
    Flat,
    Joint,
    MultivariateNormal,
    Normal,
    Periodic,
)
from ...model.priors.entries import as_distribution
from .control import Control
from .covariances import read_covariance
from .ensembles import read_ensemble
from .formats.text import fault, shown, some

# Each group of independent parameters gets a scale of its own in `EnsembleGMKI`. More groups than
# this would only cost time.
MOST_GROUPS = 256
# The indices of some adjustable parameters, and the prior of their transformed values.
Member = tuple[np.ndarray, Distribution]


def case_prior(control: Control, replaced: Mapping[str, Any], ensemble: Path | None) -> Composite:
    """Over the adjustable and the tied parameters. All members are of base-10 logarithms where a
    parameter is."""
    table, is_free = control.parameters, control.parameters.adjustable
    if not is_free.any():
        raise fault(
            control.path, None, "Every parameter is fixed or tied, so there is nothing to fit."
        )
    members = _replacements(control, replaced)
    rest = np.setdiff1d(np.arange(is_free.sum()), [i for own, _ in members for i in own])
    if len(rest) and ensemble is not None:
        rows = _transformed(control, read_ensemble(ensemble, table).values)[:, rest]
        if not np.ptp(rows, axis=0).any():
            raise fault(
                ensemble, None, "A prior ensemble needs at least two different realisations."
            )
        members.append((rest, MultivariateNormal.from_samples(rows)))
    elif len(rest):
        members += _gaussians(control, rest)

    order = np.concatenate([own for own, _ in members])
    bounds = _transformed(control, np.stack([table.lower, table.upper])[:, is_free])[:, order]
    low, high = (
        bounds if control.options.ies_enforce_bounds else np.outer([-1, 1], order * 0 + np.inf)
    )
    entries = np.flatnonzero(table.transform != "fixed")
    parents = np.where(is_free, np.arange(len(is_free)), table.parent)[entries]
    ratios = np.divide(
        table.value[entries],
        table.value[parents],
        where=entries != parents,
        out=np.ones(len(entries)),
    )
    return Composite(
        [table.names[i] for i in entries],
        [prior for _, prior in members],
        low,
        high,
        (table.transform[is_free] == "log")[order],
        np.argsort(order)[(np.cumsum(is_free) - 1)[parents]],
        ratios,
    )


def _transformed(control: Control, values: np.ndarray) -> np.ndarray:
    is_log = control.parameters.transform[control.parameters.adjustable] == "log"
    return np.log10(values, where=is_log, out=np.array(values))


def _replacements(control: Control, replaced: Mapping[str, Any]) -> list[Member]:
    if not isinstance(replaced, Mapping):
        raise TypeError(
            f"prior must be a dict from groups or parameters to priors, not {replaced!r:.80}."
        )
    table, members = control.parameters, []
    names, groups = np.array(table.adjustable_names), table.group[table.adjustable]
    is_taken = np.zeros(len(names), bool)
    for key, given in replaced.items():
        title, wanted = f"prior[{key!r}]", str(key).lower()
        own = np.flatnonzero(groups == wanted if wanted in groups else names == wanted)
        if not len(own):
            raise ValueError(
                f"{title} names no adjustable parameter and no group of them. The groups are "
                f"{some(list(dict.fromkeys(groups.tolist())))}."
            )
        if is_taken[own].any():
            raise ValueError(f"{title} covers parameters that have a prior already. Remove one.")
        prior, is_taken[own] = as_distribution(given, title), True
        if isinstance(prior, Joint | Flat | Periodic):
            raise TypeError(
                f"{title} must be a field, a multivariate normal, or a proper prior of independent "
                f"numbers, not {type(prior).__name__}."
            )
        if math.prod(prior.shape) != len(own):
            raise ValueError(
                f"{title} has the shape {prior.shape}, but it stands for {len(own):,} adjustable "
                "parameters. Give it an entry for each, in the order of the control file."
            )
        members.append((own, prior))
    return members


def _gaussians(control: Control, rest: np.ndarray) -> list[Member]:
    """Centred on the initial values. A deviation is `parcov`'s, or else that of the column
    standard_deviation, or else a share of the range."""
    table, options, is_free = control.parameters, control.options, control.parameters.adjustable
    mean, low, high = _transformed(
        control, np.stack([table.value, table.lower, table.upper])[:, is_free]
    )
    std = table.std[is_free]
    std, members = np.where(np.isnan(std), (high - low) / options.par_sigma_range, std), []
    if options.parcov is not None:
        names = table.adjustable_names
        cov = read_covariance(options.parcov, names)
        std = np.where(cov.covered, np.sqrt(cov.matrix.diagonal()), std)
        for own in filter(len, (np.intersect1d(block, rest) for block in cov.blocks())):
            try:
                members.append((own, MultivariateNormal(mean[own], cov.matrix[own][:, own])))
            except ValueError as error:
                raise fault(
                    options.parcov, None, f"In the block of {shown(names[own[0]])}, {error}"
                ) from None
        rest = np.setdiff1d(rest, [i for own, _ in members for i in own])
    labels = np.unique(table.group[is_free][rest], return_inverse=True)[1]
    labels *= labels.max(initial=0) < MOST_GROUPS
    groups = [rest[labels == label] for label in np.unique(labels)]
    return members + [(own, Normal(mean[own], std[own])) for own in groups]
