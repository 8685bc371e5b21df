"""Every limit behind `reliable`. Errors of means and deviations are in posterior deviations.

A result is wrong if it is off by 0.2 in a mean, a deviation or the log evidence, or by 0.05 in a
mode's mass. The limits keep well inside that.
"""

# The search has settled once the modes that matter were reached this often: each, and all together.
HITS_EACH, HITS_TOTAL = 3, 10
# A mode matters from this mass on.
NEGLIGIBLE_MASS = 5e-4

# Kriging, against fresh true runs. Its errors are measured, so these bound the errors themselves.
FEWEST_EFFECTIVE_DRAWS = 80
LARGEST_PARETO_K = 0.7  # lower for few draws, as Vehtari and others advise
LARGEST_DISTANCE = 0.2  # L1; more in many dimensions, where each coordinate adds to it
LARGEST_MOMENT_ERROR = 0.07
LARGEST_SHIFT = 0.15  # of the mean, along the worst sum of parameters
LARGEST_MASS_ERROR = 0.02
# The runs must measure each moment's error to within this, or they prove nothing.
LARGEST_NOISE = 0.045
# The share of the mass or of a variance that could hide beyond the draws, or lie in one draw.
LARGEST_DOUBT, HEAVIEST_DRAW = 0.03, 0.015
# Closer sampling may move a mean or a deviation this far without a new check.
LARGEST_MOVE = 0.1

# The chains. Their errors are noise, so these bound standard errors: to a quarter of what is wrong,
# and for the masses to a third.
LARGEST_MOMENT_NOISE = 0.05
LARGEST_MASS_NOISE = 0.05 / 3
LARGEST_EVIDENCE_NOISE = 0.05
# Rank-normalised and split. With dozens of short chains, it says more than with four long ones.
LARGEST_R_HAT = 1.1
# In the bulk and the tails of the whole posterior, as Vehtari and others advise.
FEWEST_CHAIN_DRAWS = 400
# Between the first and the second half of the sample, beyond their noise.
LARGEST_DRIFT = 0.1
# The share of the mass or of a variance that the Gaussian of a peak with no draws may hold.
LARGEST_LOST_SHARE = 0.03
# Where the network loses the model at the outermost draws, they must be at least this far out.
NEAREST_OPEN_EDGE = 2.5
# The share of a variance that may lie beyond the outermost draws: by probes, or by lost proposals.
LARGEST_TAIL_SHARE = 0.15

# The share of the posterior's draws at which the likelihood may be undefined.
LARGEST_UNDEFINED = 0.01
