"""One forward model and one likelihood: arrays in, arrays out. docs/model.md has the equations."""
