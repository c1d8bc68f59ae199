"""A model's rows as blocks, whether they are in memory or in a Dask frame."""
