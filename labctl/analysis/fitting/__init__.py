"""The fit of the pixel model, its errors and its tests."""
