"""Low-rank bases for presence and thickness: block kernels, and the dask sweep over blocks."""
