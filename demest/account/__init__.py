"""Estimating a demographic account, and projecting it."""
