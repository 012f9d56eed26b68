"""Lifting the array code to Dask, and keeping its results in Zarr stores."""
