"""Linear algebra on the Jacobian of several constraints at once."""
