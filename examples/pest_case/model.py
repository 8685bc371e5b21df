"""A pumping test: the drawdown 30 m from a well in a confined aquifer, by Theis's solution.

It reads aquifer.in and writes drawdown.out. The units are metres and days.
"""

import math
from pathlib import Path

DISTANCE = 30.0
HOURS = (0.25, 0.5, 1, 2, 4, 8, 24, 720)
EULER = 0.5772156649015329
# Above this the well function is under 1e-10, and its series loses all of its digits.
NEGLIGIBLE = 20.0


def well_function(u: float) -> float:
    """The exponential integral E₁(u), from its power series."""
    if u > NEGLIGIBLE:
        return 0.0
    series = sum((-u) ** k / (k * math.factorial(k)) for k in range(1, 100))
    return -EULER - math.log(u) - series


given = {
    name: float(value)
    for name, value in map(str.split, Path("aquifer.in").read_text().splitlines())
}
lines = ["   hours      drawdown"]
for hours in HOURS:
    u = DISTANCE**2 * given["storativity"] / (4 * given["transmissivity"] * hours / 24)
    drawdown = given["rate"] / (4 * math.pi * given["transmissivity"]) * well_function(u)
    lines.append(f"{hours:8.2f}{drawdown:14.8f}")
Path("drawdown.out").write_text("\n".join(lines) + "\n")
