"""From equations and given parameters to shocks and benchmarked estimates."""
