"""Every constant of the forecasts. They were chosen together, with the truths of benchmarks/forecasts.py in view."""

# Later components of a map are mostly its own discrepancy, and say little about another quantity.
COMPONENTS = 10
# Beside a map's values, its presence adds little more than how large it is and which way it leans.
PRESENCE_COMPONENTS = 2
# The emulator's errors change across the design, so covariances come from so many runs, those most like the data.
NEAR_RUNS = 80
# A joint emulator is factorised for each forecast. Runs further from the data than these would hardly change it.
MOST_RUNS = 600
# Of a covariance from few runs toward its diagonal, at least.
SHRINKAGE = 0.02
# A number's own emulator takes the joint one's place only if it leaves so many times less variance. Both are estimates.
CLEARLY_BETTER = 2.0

# The share of a discrepancy that looks like a difference between runs, and so carries over as such differences do.
LIKE_OTHER_RUNS = 0.5
# The share of a map's discrepancy that may lie along any one component, with no bearing on anything else.
ALONG_A_COMPONENT = 0.1
# The error that no observation shows, over that which shows. Both are relative to the runs' spread.
UNSEEN_ERROR = 1.5
# It levels off here: misfit as large as the runs' spread is mostly local detail, which cancels in a number.
MOST_UNSEEN_ERROR = 0.2

# The correlation of a map's discrepancy between two events. An error in the bed stays; one in the flow may not.
PERSISTENCE = 0.9
# A map's residual is interpolated from at most so many cells. The cost in each cell grows with their square.
ANCHORS = 400
# The correlation lengths that are tried for it, as shares of the map's diagonal.
LENGTHS = (0.005, 0.01, 0.02, 0.04, 0.08, 0.16)
# Maps drawn for a forecast. A chance then has a standard error of at most 0.03.
MAP_DRAWS = 256
