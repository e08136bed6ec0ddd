"""Dask frames as samples. Importing this needs Dask."""

from ecops.data.dask._sample import read_dask
