"""Life tables, draw by draw."""
