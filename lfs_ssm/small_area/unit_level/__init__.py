"""Methods that take the records of a sample, and the population that they come from."""
