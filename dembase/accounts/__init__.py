"""Demographic accounts, projections, and the measures that link stocks to flows."""
