"""Linear algebra on the rows of several constraints at once."""
