"""Every limit behind `reliable`. Errors of means and deviations are in posterior deviations.

A result is wrong if it is off by 0.2 in a mean, a deviation or the log evidence, or by 0.05 in a
mode's mass. The limits keep well inside that.
"""

# The search has settled once the modes that matter were reached this often: each, and all together.
HITS_EACH, HITS_TOTAL = 3, 10
# A mode matters from this share of the mass on. To a finished answer, so does that of a variance.
NEGLIGIBLE_MASS = 5e-4
# With one or two parameters, a survey of the prior with fewer runs has not looked closely enough.
THINNEST_SURVEY = 160
# A fit this far below the best, in log mass and in misfit alike, cannot matter to the mass.
OUT_OF_REACH = 12.0
# It still matters if it could hold this share of a variance.
NOTABLE_VARIANCE = 0.01
# Light modes that widen a deviation by this factor need hits of their own, up to so many.
NOTABLE_WIDENING, MOST_HITS = 1.2, 29
# A lower barrier than this, in nats above the higher end of a line, parts no modes.
BARRIER = 1.5
# Without the prior, Φ usually falls by under half a nat for each parameter. If it promises one for
# each and so many more, the search looks for a closer fit far out in the prior.
CLOSER_FIT = 3.0
# An answer lacks a peak or a ridge that stands this many nats above it.
LACKING = 3.0
# Minima whose Gaussians hold less than this share of the evidence are no guide to the mass.
MASSLESS = 0.05
# A start that lags in a hierarchy's curved valley has a wall on its straight line to the posterior.
# So that line may rise higher by so many nats for each by which the start lies above the lowest.
LAG_SLACK = 2.0

# Kriging, against fresh true runs. Its errors are measured, so these bound the errors themselves.
FEWEST_EFFECTIVE_DRAWS = 80
LARGEST_PARETO_K = 0.7  # lower for few draws, as Vehtari and others advise
FLAT_WEIGHTS = 3.0  # weights that all stay below so many times their mean have no tail
LARGEST_DISTANCE = 0.2  # L1; more in many dimensions, where each coordinate adds to it
LARGEST_MOMENT_ERROR = 0.07
# The largest of 2d noisy figures is about √(2 ln 2d) standard errors out. So many come free.
USUAL_EXTREME = 1.5
LARGEST_SHIFT = 0.15  # of the mean, along the worst sum of parameters
LARGEST_MASS_ERROR = 0.02
# The runs must measure each moment's error to within this, or they prove nothing.
LARGEST_NOISE = 0.045
# The share of the mass or of a variance that could hide beyond the draws, or lie in one draw.
LARGEST_DOUBT, HEAVIEST_DRAW = 0.03, 0.015
# Closer sampling may move a mean or a deviation this far without a new check.
LARGEST_MOVE = 0.1
# With the L1 distance below this for each √d, one passed check ends the stage. Else it takes two.
CLOSE_ENOUGH = 0.015

# The chains. Their errors are noise, so these bound standard errors: to a quarter of what is wrong,
# and for the masses to a third.
LARGEST_MOMENT_NOISE = 0.05
LARGEST_MASS_NOISE = 0.05 / 3
LARGEST_EVIDENCE_NOISE = 0.05
# Rank-normalised and split. With dozens of short chains, it says more than with four long ones.
LARGEST_R_HAT = 1.1
# A region's chains must agree from this mass on. Lighter ones count by their standard errors.
LEAST_MASS = 0.01
# In the bulk and the tails of the whole posterior, as Vehtari and others advise.
FEWEST_CHAIN_DRAWS = 400
# Between the first and the second half of the sample, beyond their noise. That is the largest
# error expected among so many figures, and this many standard errors more.
LARGEST_DRIFT, DRIFT_SLACK = 0.1, 1.5
# Where the network loses the model at the outermost draws, they must be at least this far out.
NEAREST_OPEN_EDGE = 2.5
# It has lost the model at a proposal whose log density is so far off, and at an edge if that holds
# for this share of it, and for so many standard errors more than elsewhere.
LOST_GAP, FRAYED_SHARE, SIGNIFICANT = 2.0, 0.25, 5.0
# The share of a variance that may lie beyond the outermost draws: by probes, or by lost proposals.
LARGEST_TAIL_SHARE = 0.15
# A run that the answer lacks shows a tail if that could add so many times a coordinate's variance.
# One run is weak evidence, as the posterior may be far thinner there than it is at its peak.
LARGEST_STRAY = 3.0
# A ray of probes goes on if it bears on a variance by so many times as much as a Gaussian's would.
HEAVY_RAY = 1.5
# Proposals fall where the likelihood is undefined about so many times as often as draws would.
STRAYING = 5

# The share of the posterior's draws at which the likelihood may be undefined.
LARGEST_UNDEFINED = 0.01
# Failures are a region if accidents would cluster as much only so often.
CLUSTER_ALARM_RATE = 1e-4
# Accidents that are cut out with such a region lower the evidence by their share of the runs.
LARGEST_ACCIDENTS = 0.03
# A repeated run's outputs may change by so many noise deviations. If the answer has passed, they
# may also change by so many times the jitter that the search measured.
LARGEST_CHANGE, USUAL_JITTER = 0.2, 10.0
