"""The `plan` command."""

COMMANDS = ()
