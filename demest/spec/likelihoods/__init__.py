"""Likelihoods and data models, one to a file."""
