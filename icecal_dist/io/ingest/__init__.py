"""From run files and a table to a stored ensemble."""
