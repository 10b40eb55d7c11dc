"""The report's figures. Each is a matplotlib Figure, whose `table` has its numbers. See docs/report.md."""

from .reporting.figures.comparisons import alone, compare
from .reporting.figures.draws import densities, traces
from .reporting.figures.grades import coverage, leading_parameter, ruled_out, sensitivity
from .reporting.figures.hazards import hazard
from .reporting.figures.maps import components, field, fit, validation
from .reporting.figures.outcomes import projections
from .reporting.figures.totals import basins, numbers, series

__all__ = [
    "alone",
    "basins",
    "compare",
    "components",
    "coverage",
    "densities",
    "field",
    "fit",
    "hazard",
    "leading_parameter",
    "numbers",
    "projections",
    "ruled_out",
    "sensitivity",
    "series",
    "traces",
    "validation",
]
