"""Each figure of the report, as a function that returns a matplotlib Figure. See docs/report.md."""

from .reporting.figures.draws import densities, traces
from .reporting.figures.grades import coverage, leading_parameter, ruled_out, sensitivity
from .reporting.figures.maps import components, field, fit, validation
from .reporting.figures.outcomes import basins, projections, series

__all__ = [
    "basins",
    "components",
    "coverage",
    "densities",
    "field",
    "fit",
    "leading_parameter",
    "projections",
    "ruled_out",
    "sensitivity",
    "series",
    "traces",
    "validation",
]
