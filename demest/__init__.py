"""Bayesian estimation and forecasting of demographic rates, counts and accounts."""
