"""From the simulator's output to a forecast of the real world. docs/forecasts.md has the formulas."""
