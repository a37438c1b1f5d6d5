"""Solve one problem for many parameter values, on Dask."""
