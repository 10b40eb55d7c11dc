"""Tasks on dask or on threads, and what they need."""
