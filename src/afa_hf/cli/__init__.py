"""The `afa` command: argument parsing and printing only."""
