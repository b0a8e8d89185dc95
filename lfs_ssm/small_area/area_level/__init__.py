"""Methods that take one direct estimate for each area."""
