"""Designing runs, and running the user's simulator. Nothing else in the package starts it."""
