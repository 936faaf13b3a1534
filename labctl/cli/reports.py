"""The `report` and `watch` commands."""

COMMANDS = ()
