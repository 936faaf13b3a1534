"""Sources of the detector's bias current."""
