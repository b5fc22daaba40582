"""The writers of time series, one for each format."""
