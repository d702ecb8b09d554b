"""The default solver. ladder.py is the overview, and each rung has a file."""

from grahtp.auto.ladder import climb

__all__ = ["climb"]
