"""The curvature that a descent learns from its steps, where the likelihood gives none."""

import numpy as np

from ....model.likelihoods.likelihood import Likelihood
from ..gauss_newton import Fit, Site, Slopes

# A secant update may not flatten the curvature along its step below this share (Powell's damping).
FLATTEST_UPDATE = 0.2


def learnt(
    likelihood: Likelihood,
    site: Site,
    fit: Fit,
    last: Fit | None,
    slopes: Slopes,
    offsets: np.ndarray,
) -> Fit:
    """The last Hessian, scaled to the stencil's second differences and updated by BFGS."""
    count, dim = len(offsets), len(site.point)
    lengths, basis = np.linalg.norm(offsets, axis=0), np.eye(dim)
    basis[:count, :count] = offsets / lengths
    bent = likelihood.misfits(site.row + slopes.bends, np.tile(site.point, (count, 1)))
    rises = bent - likelihood.misfits(site.row[None], site.point[None])
    along = abs(np.nan_to_num(rises, posinf=0)) / lengths**2
    wanted = np.sqrt(((fit.rows @ basis) ** 2).sum(0) + np.pad(along, (0, dim - count)))
    rows = (fit if last is None else last).rows @ basis
    rows = rows * (wanted / np.linalg.norm(rows, axis=0)) @ basis.T
    step = site.point - (site.point if last is None else last.point)
    if last is not None and step.any():
        image, change = rows @ step, fit.gradient - last.gradient
        assumed, seen = image @ image, change @ step
        if seen < FLATTEST_UPDATE * assumed:
            share = (1 - FLATTEST_UPDATE) * assumed / (assumed - seen)
            change, seen = share * change + (1 - share) * rows.T @ image, FLATTEST_UPDATE * assumed
        rows = rows + np.outer(image, change / np.sqrt(seen * assumed) - rows.T @ image / assumed)
    new = Fit.of(site.point, site.misfit, rows, fit.gradient)
    # No posterior is taken to be much wider than its prior.
    floor = np.sqrt(np.maximum(likelihood.space.prior.proper.min() / 2 - new.stiffness**2, 0))
    return new.stiffened((new.axes * floor).T[floor > 0])
