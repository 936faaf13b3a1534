"""The commands that look after a bench."""

COMMANDS = ()
