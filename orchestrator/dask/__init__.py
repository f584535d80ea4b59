"""Dask clusters: reaching one, making one on this machine, and keeping nodes on its workers."""
