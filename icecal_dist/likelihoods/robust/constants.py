"""Every constant of the robust likelihood. docs/likelihood.md has the formulas.

They were chosen together, with the truths of benchmarks/posteriors.py and the real examples in view.
"""

from typing import NamedTuple


class Hidden(NamedTuple):
    """How much discrepancy hides, for so much that shows. Both are shares of the runs' own variance.

    It rises in proportion, then levels off: misfit as large as the runs' whole spread is mostly of
    kinds that no parameter touches, such as speckle or another coastline.
    """

    slope: float
    ceiling: float

    def ratio(self, shown: float) -> float:
        return self.slope / (1 + self.slope * shown / self.ceiling)


# Variance along any one component. A margin has few degrees of freedom, so more of its error hides.
ALONG_A_COMPONENT = {"values": Hidden(0.17, 0.4), "presence": Hidden(1.0, 0.4)}
# Error that looks like a difference between runs, as a share of each summary's variance over them.
LIKE_OTHER_RUNS = {"values": Hidden(5.0, 0.17), "presence": Hidden(50.0, 0.17)}
# The amount's own discrepancy, over that. It is loose, as a wrong area is common and the scores judge it anyway.
AMOUNT_DISCREPANCY = 30.0
# The ratios above hold for so many parameters. Each further one is another direction to hide in.
REFERENCE_PARAMETERS = 4

# Later components cannot be emulated. Those of presence soon describe single cells.
COMPONENTS = {"values": 30, "presence": 10}
BASIS_RUNS = 1500  # the most that they are found from: the cost is cubic, and more would hardly move them
LEADING_COMPONENTS = 10  # are smoother than the rest, and get a GP kernel of their own
RUNS_PER_SUMMARY = 4  # the fewest that estimate a covariance; errors vary too much with the amount to pool more
SHRINKAGE = 0.1  # of that covariance toward its diagonal
SCORE_INFLATION = 2.0  # a covariance from so few runs is too small in its thinnest directions
DEGREES_OF_FREEDOM = 4.0  # of Student's t: the emulator's errors, and the simulator's, have heavy tails
# The degrees of freedom and squared scale of the likelihood itself. The discrepancy's size is a guess, which is too
# large more often than not, and sometimes far too small.
POSTERIOR_SHAPE = (2.5, 0.45)
MISFIT_INFLATION = 4.0  # where even the best fit is poor, the covariance is too small in proportion

REACH = 0.5  # of a parameter's range: a fit this far beyond a bound blames the bound, not the simulator
AREA_LEVELS = 20  # distinct areas among the runs, from which on the area serves as the amount
LEAST_ERROR = 0.01  # of the runs' variance: no cell is known better than the emulator predicts it
UNDERSTATED = 2.0  # times a given model error: if the misfit shows more, a warning says so

# Few values. A discrepancy that cannot be measured is a share of the runs' standard deviation.
UNMEASURED = {"cells": 0.35, "totals": 0.1}  # beside what their misfit shows; a sum averages local errors out
FEW_VALUES = 24  # with so many more values than parameters, nothing is left of that allowance
UNKNOWN_SIZES = (0.05, 0.15, 0.45)  # for numbers and bounds: equally likely, until the misfit tells them apart
AT_A_PLACE = 4.0  # times those for bounds on a map's cells, whose errors no sum has averaged
MOST_BOUNDS = 256  # of one observation: each costs the chains time, and their errors are shared anyway

# Stated errors
DETECTABLE = 3.0  # standard deviations: a smaller value may be noise on a zero
MOST_THIN = 0.1  # of the runs' area: if more may be mistaken for noise, the volume serves as the amount
SIMILAR_RUNS = 3  # say where an observed map should be empty
LEAST_WEIGHT = 1e-4  # of the best cells': a value with less would only add to the count of values

# Several observations
SHARED = 0.5  # of what two observations both say of the parameters: their errors are neither alike nor independent
CONTAINED = 0.02  # of its variance over the runs: if another observation leaves less unexplained, all is shared
CONTRADICTED = 0.01  # unless the chance of so poor a fit, of either at their joint best, is less than this
SAME_QUANTITY = 0.999  # the squared correlation from which on two outputs are one quantity
SAME_VALUE = 0.1  # of their error: two values of one quantity that differ by less are one measurement
