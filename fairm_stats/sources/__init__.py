"""Where a fit's rows come from: memory, or the partitions of a Dask DataFrame."""
