"""Priors, and drawing from a density over the parameters."""
