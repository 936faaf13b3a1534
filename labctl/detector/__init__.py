"""The pixel model. NumPy in, NumPy out."""
