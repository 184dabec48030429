"""One problem on a Dask cluster."""
