"""What labctl stores: run files and the calibration history."""
