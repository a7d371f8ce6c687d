"""The statistics as functions on datasets: they pick memory or dask, and label the results."""
