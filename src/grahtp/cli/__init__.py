"""The `grahtp` command. Exit status: 0 success, 1 no fit, 2 bad input."""

import sys
from collections.abc import Sequence

from grahtp.cli.arguments import parser


def main(argv: Sequence[str] | None = None) -> int:
    try:
        arguments = parser().parse_args(argv)
        return arguments.run(arguments)
    except (ValueError, TypeError, ImportError, OSError, MemoryError) as error:
        print(f"grahtp: {_one_line(error)}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        print("grahtp: interrupted", file=sys.stderr)
        return 130


def _one_line(error: Exception) -> str:
    if isinstance(error, MemoryError):
        return f"out of memory. {error}"
    if isinstance(error, OSError) and error.filename:
        return f"{error.filename}: {error.strerror}"
    return " ".join(str(error).split())
