"""Results: reading draws, diagnostics, files and ArviZ."""
