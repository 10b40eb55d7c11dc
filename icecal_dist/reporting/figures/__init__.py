"""The figures of the report and of `icecal_dist.plot`."""
