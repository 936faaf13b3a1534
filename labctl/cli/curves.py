"""The `analyse` command."""

COMMANDS = ()
