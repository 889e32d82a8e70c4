"""The command line: arguments and printing only."""

from metapop.cli.entry import main

__all__ = ["main"]
