"""The `stagewise` command. It imports the library only once a command runs, so help is quick."""

from stagewise.cli.app import main

__all__ = ["main"]
