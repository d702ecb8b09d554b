"""The `grahtp` command. Exit status: 0 success, 1 no fit, 2 bad input."""

import os
import sys
from collections.abc import Sequence
from io import TextIOWrapper
from typing import NoReturn

from grahtp.cli.arguments import parser
from grahtp.io.reading import printable

INTERRUPTED = 130


def main(argv: Sequence[str] | None = None) -> int:
    try:
        arguments = parser().parse_args(argv)
        return arguments.run(arguments)
    except (ValueError, TypeError, ImportError, OSError, MemoryError) as error:
        print(f"grahtp: {_one_line(error)}", file=sys.stderr)
        return 2
    except KeyboardInterrupt as error:
        print(f"grahtp: {_one_line(error)}", file=sys.stderr)
        return INTERRUPTED


def script() -> NoReturn:
    """Run the command and exit. After Ctrl-C, do not wait for a factorisation that is under way."""
    if isinstance(sys.stdout, TextIOWrapper):  # a pipe on Windows cannot encode every file name
        sys.stdout.reconfigure(errors="backslashreplace")
    status = main()
    if status == INTERRUPTED:
        sys.stdout.flush()
        os._exit(status)
    sys.exit(status)


def _one_line(error: BaseException) -> str:
    return printable("; ".join([_cause(error), *getattr(error, "__notes__", ())]))


def _cause(error: BaseException) -> str:
    if isinstance(error, KeyboardInterrupt):
        return "interrupted"
    if isinstance(error, MemoryError):
        return f"out of memory. {error}"
    if isinstance(error, OSError) and error.filename:
        return f"{error.filename}: {error.strerror}"
    return " ".join(str(error).split())
