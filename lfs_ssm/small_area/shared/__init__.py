"""What the area-level and the unit-level methods both need: tables, formulas and the one-way model."""
