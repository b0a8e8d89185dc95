"""From a sample to a graph of equations, with its likelihood."""
