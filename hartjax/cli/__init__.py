"""The command line: configs and commands."""
