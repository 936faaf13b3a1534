"""What a bench does to a measurement: one module for each effect, named by its id."""
