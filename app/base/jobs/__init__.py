"""Job records and the Dask pool. They know no feature."""
