"""The likelihood of Chang et al."""
