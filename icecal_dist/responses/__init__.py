"""The simulated quantities: each turns its values into scores, and scores back into values."""
