"""Redraw every numerical figure of the GMKI paper into out/, with a table of its numbers."""

import argparse
from typing import Any

import jax
import numpy as np
from scipy.stats import gaussian_kde

import gmki_jax as gmki
from gmki_jax.problems.fluid import report as flow
from gmki_jax.problems.fluid.inverse import SENSORS, paper_start
from gmki_jax.reporting.plots import subplots

from .measuring.report import OUT, Table, spread
from .peers.bdls import bdls
from .problems import cases

AUTHORS_MEANS = [1.75, -2.43, -0.9]


def iterate(
    method: Any, problem: gmki.Problem, seed: int, start: Any = None
) -> list[gmki.GaussianMixture]:
    """The start, and the mixture after each step."""
    states, step = (
        [method.init(seed, problem, start)],
        jax.jit(lambda state: method.step(state, problem)[0]),
    )
    for _ in range(method.n_iterations):
        states.append(step(states[-1]))
    return jax.device_get([state.mixture for state in states])


def save(figure: Any, name: str) -> None:
    figure.savefig(OUT / f"{name}.png", dpi=70)


def one_dimension(table: Table) -> None:
    figure, axes = subplots(4, 4, (2.9, 1.9))
    for letter, row in zip("ABCD", axes):
        case = cases.PAPER[f"1D {letter}"]()
        grid, x = case.grid, case.grid.axes[0]
        for k, ax in enumerate(row[:3], 1):
            start = gmki.GaussianMixture(np.ones(k), AUTHORS_MEANS[:k], np.full(k, 4))
            mixtures = iterate(gmki.GMKI(), case.problem, 0, start)
            ax.fill_between(x, grid.masses / grid.cell, color="0.8")
            ax.plot(x, grid.masses_of(mixtures[-1]) / grid.cell)
            ax.plot(start.means, np.zeros(k), "kx", mixtures[-1].means, np.zeros(k), "C3o")
            ax.set(title=f"case {letter}, K = {k}", xlim=(-3, 3))
            row[3].semilogy([grid.l1(mixture) for mixture in mixtures], label=f"K = {k}")
            table.add(
                {"figure": f"1D {letter}", "method": f"GMKI, K = {k}", "L1": grid.l1(mixtures[-1])}
            )
        row[3].set(ylabel="L1", xlabel="iteration", ylim=(0.05, 2.1))
    axes[0, 3].legend()
    save(figure, "one-dimension")


def density(ax: Any, case: cases.Case, masses: np.ndarray, title: str) -> None:
    ax.pcolormesh(*case.grid.axes, masses.reshape(case.grid.shape).T, rasterized=True)
    limit = 2 if case.grid.axes[0][-1] < 3 else 3.5
    ax.set(title=title, aspect="equal", xlim=(-limit, limit), ylim=(-limit, limit))


def two_dimensions(table: Table) -> None:
    plans = {
        "2D A": [gmki.GMKI(), None],
        "2D B": [gmki.GMKI(), None],
        "four modes": [gmki.GMKI(), gmki.GMKI(n_components=6)],
        "circle": [gmki.GMKI(n_components=10), gmki.GMVI(n_components=10)],
    }
    figure, axes = subplots(4, 4, (2.8, 2.5))
    for (name, methods), row in zip(plans.items(), axes):
        case = cases.PAPER[name]()
        grid, problem = case.grid, case.problem
        density(row[0], case, grid.masses, f"{name}: posterior")
        for method, ax in zip(methods, row[1:]):
            if method is None:
                rng, prior = np.random.default_rng(0), problem.prior.mean
                potential = lambda t, p=problem, m=prior: (
                    (((p.forward(t) - p.observations) ** 2).sum() + (t - m) @ (t - m)) / 2
                )
                particles = bdls(potential, prior + rng.standard_normal((1000, 2)), rng)
                masses = gaussian_kde(particles.T, 0.15)(grid.points.T) * grid.cell
                density(ax, case, masses, "BDLS-KL")
                table.add(
                    {"figure": name, "method": "BDLS-KL, smoothed", "L1": grid.l1_of_masses(masses)}
                )
                continue
            label, mixtures = (
                f"{type(method).__name__}, K = {method.n_components}",
                iterate(method, problem, 0),
            )
            density(ax, case, grid.masses_of(mixtures[-1]), label)
            ax.plot(*mixtures[0].means.T, "wx", *mixtures[-1].means.T, "C3o", ms=4)
            shown = mixtures[:: max(1, len(mixtures) // 30)]
            row[3].semilogy(
                np.linspace(0, 1, len(shown)), [grid.l1(mixture) for mixture in shown], label=label
            )
            errors = [
                grid.l1(gmki.solve(problem, method, seed=seed, progress=False).mixture)
                for seed in range(10)
            ]
            table.add(
                {
                    "figure": name,
                    "method": label,
                    "L1": f"{errors[0]:.2g}; ten seeds: {spread(errors, '.2g')}",
                }
            )
        row[3].set(xlabel="share of the iterations", ylabel="L1")
        row[3].legend()
    save(figure, "two-dimensions")


def fluid(table: Table, seed: int) -> None:
    problem, saved = gmki.problems.navier_stokes(seed), OUT / f"navier-stokes-gmki-{seed}.npz"
    if not saved.exists():
        gmki.solve(problem, gmki.GMKI(n_iterations=50), init=paper_start(seed)).save(saved)
    result, field = gmki.load(saved), problem.forward.field
    history, mixture = result.history, result.mixture

    later = problem.forward.solver(field.vorticity(problem.truth, 64))
    figure = flow.draw_fields({"T = 0.25": later[0], "T = 0.5": later[1]})
    x1, x2 = np.meshgrid(*SENSORS)
    for ax in figure.axes[:2]:
        ax.plot(x1, x2, "k.")
        ax.plot(2 * np.pi - x1, x2, "k.", mfc="none")
    save(figure, "flow-sensors")

    thetas = {"truth": problem.truth, "its mirror image": field.mirror(problem.truth)}
    thetas |= {f"component {k + 1}": mean for k, mean in enumerate(mixture.means)}
    save(
        flow.draw_fields({title: field.vorticity(theta, 96) for title, theta in thetas.items()}),
        "flow-fields",
    )

    errors = flow.field_errors(problem, history.means).min(-1)
    figure, axes = subplots(1, 4, (3, 2.4))
    panels = {
        "field error": errors,
        r"$\Phi_R$": history.misfits,
        "covariance norm": history.covariance_norms,
    }
    for ax, (label, values) in zip(axes[0], (panels | {"weight": history.weights}).items()):
        ax.plot(values)
        ax.set(xlabel="iteration", ylabel=label, yscale="log" if label in panels else "linear")
    save(figure, "flow-convergence")

    figure, axes = subplots(4, 4, (3, 1.2))
    for i, ax in enumerate(axes.flat):
        x = result.mean[i] + np.linspace(-4, 4, 600) * result.std[i]
        ax.plot(x, np.exp(mixture.marginal(i).log_prob(x)))
        ax.plot(mixture.means[:, i], np.zeros(3), "C3o", problem.truth[i], 0, "kx", mfc="none")
        ax.set(yticks=[], ylabel=rf"$\theta_{{{i + 1}}}$")
    save(figure, "flow-marginals")
    for k in range(3):
        numbers = {
            "field error": errors[-1, k],
            "Φ_R": history.misfits[-1, k],
            "weight": mixture.weights[k],
        }
        table.add({"figure": "Navier-Stokes", "component": k + 1} | numbers)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--truth", type=int, default=0, help="the seed of the Navier-Stokes truth")
    truth = parser.parse_args().truth
    jax.config.update("jax_enable_x64", True)
    results = Table("paper")
    one_dimension(results)
    two_dimensions(results)
    fluid(results, truth)
