"""Map files: their fields, times, units and what their numbers mean."""
