"""Running fits on Dask: planning, tasks, clusters and progress."""
