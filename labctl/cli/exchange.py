"""The `import` and `export` commands."""

COMMANDS = ()
