"""Reading tables as people have them: file -> grid of cells -> table -> long table -> array."""
