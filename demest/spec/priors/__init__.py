"""Priors for the terms of a model, one to a file."""
