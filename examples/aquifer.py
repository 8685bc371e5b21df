"""An aquifer's transmissivity in 2,500 cells from two pumping tests, and a forecast."""

import numpy as np
import scipy.sparse
from scipy.sparse.linalg import splu

import gmki_jax as gmki

N, SIDE = 50, 1000.0  # cells a side, and metres
CELLS = np.arange(N * N).reshape(N, N)
WELLS, TESTED = CELLS[5::10, 5::10], CELLS[[15, 35], [30, 20]]
PLANNED, STREAM = CELLS[25, 40], CELLS[40, 45]
PAIRS = np.hstack(
    [[CELLS[1:].ravel(), CELLS[:-1].ravel()], [CELLS[:, 1:].ravel(), CELLS[:, :-1].ravel()]]
)
IDENTITY = scipy.sparse.eye_array(N * N, format="csr")
FACES = IDENTITY[PAIRS[0]] - IDENTITY[PAIRS[1]]


def drawdowns(p: dict) -> dict:
    """In metres, for 500 m³ a day from each well in turn. Rivers hold the head on two sides."""
    transmissivity = np.exp(p["log_transmissivity"].ravel())
    between = scipy.sparse.diags_array(2 / (1 / transmissivity[PAIRS]).sum(0))
    rivers = scipy.sparse.diags_array(2 * transmissivity * np.isin(CELLS, CELLS[[0, -1]]).ravel())
    rates = 500.0 * (CELLS.reshape(-1, 1) == [*TESTED, PLANNED])
    fall = splu((FACES.T @ between @ FACES + rivers).tocsc()).solve(rates)
    # The second key has no data, so it is a forecast.
    return {"tests": fall[WELLS, :2], "at_the_stream": fall[STREAM, 2]}


prior = {"log_transmissivity": gmki.GaussianField((N, N), 250.0, mean=5.0, spacing=SIDE / N)}

# Made-up data, from a field with a band of gravel.
x, y = np.indices((N, N)) / N
truth = drawdowns({"log_transmissivity": 4.6 + 1.8 * np.exp(-(((y - 0.3 - 0.5 * x) / 0.15) ** 2))})
measured = truth["tests"] + np.random.default_rng(0).normal(0, 0.02, truth["tests"].shape)

problem = gmki.Problem(gmki.BlackBox(drawdowns), {"tests": measured}, noise_std=0.02, prior=prior)
result = gmki.solve(problem, max_evaluations=1500, max_rounds=16)
print(result)

low, high = np.quantile(result.predict(90)["at_the_stream"], [0.05, 0.95])
print(f"The new well lowers the head at the stream by {low:.3f} to {high:.3f} m (90% interval).")
print(f"In the field that made the data it does so by {truth['at_the_stream']:.3f} m.")
result.plot_field("log_transmissivity").savefig("aquifer.png", dpi=90)
