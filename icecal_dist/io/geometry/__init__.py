"""Where cells lie, and the way from one grid to another."""
