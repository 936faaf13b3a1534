"""One Python call for each command. `labctl` exports the public ones."""
