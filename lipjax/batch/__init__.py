"""Run and store cells, here or on Dask. A job hands over its cells and how to assemble them."""
