"""The `reconstruct` and `tomography` commands."""

COMMANDS = ()
