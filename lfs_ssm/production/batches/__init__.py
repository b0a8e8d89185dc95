"""Many releases in one run."""
