"""The picture that --plot asks for."""

from argparse import Namespace
from pathlib import Path
from typing import Any

from grahtp import plot
from grahtp.io.writing import check_target, replacing

FORMATS = (".png", ".pdf", ".svg")


def targets(flags: Namespace) -> list[Path]:
    """Return the picture's path, if one is wanted, or raise now if it could not be drawn later."""
    if not flags.plot:
        return []
    target = check_target(flags.plot, FORMATS)
    plot.figure()
    return [target]


def save(flags: Namespace, figure: Any) -> None:
    target = check_target(flags.plot, FORMATS)
    with replacing(target) as file:
        figure.savefig(file, format=target.suffix[1:].lower(), dpi=100)
