"""Linear models on a Dask DataFrame, in a few passes and without collecting its rows."""
