"""Dask frames as samples. Importing this needs Dask."""

from ecops.models.dask._sample import read_dask
