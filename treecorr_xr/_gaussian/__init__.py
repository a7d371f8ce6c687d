"""Gaussian models on trees: the Kalman filter, whitening, the search and the jackknife."""
