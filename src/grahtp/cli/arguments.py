"""The command-line arguments of `grahtp`."""

import argparse
import re
from collections.abc import Callable
from importlib.metadata import version
from typing import Any, NoReturn

import numpy as np

from grahtp._calibrate import TERMS as CALIBRATION_TERMS
from grahtp._problem.readings import UNITS
from grahtp._problem.setup import NOISES, SIGNALS
from grahtp._problem.specification import TERMS
from grahtp._solver import METHODS
from grahtp.cli import calibrate, demo, solve
from grahtp.priors import NAMED
from grahtp.starts import STARTS

FILES = (
    "Files may be .npy, .npz, .mat, HDF5, Zarr, TIFF, PNG, EDF, CBF, MRC, FITS, MatrixMarket or "
    "text, or a folder or a quoted glob of numbered frames. FILE:NAME picks a variable or a column."
)


class Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise ValueError(f"{message} (see '{self.prog} --help')")


def shape(text: str) -> tuple[int, ...]:
    return tuple(int(side) for side in re.split(r"[x,]", text))


def lengths(text: str) -> float | list[float]:
    if ":" in text:
        first, last, count = text.split(":")
        return np.linspace(float(first), float(last), int(count)).tolist()
    return [float(part) for part in text.split(",")] if "," in text else float(text)


def parser() -> Parser:
    top = Parser(prog="grahtp", description="Recover a sparse x from y = |Ax|^2.")
    top.add_argument("--version", action="version", version=f"grahtp {version('grahtp')}")
    commands = top.add_subparsers(required=True, metavar="{demo,solve,calibrate}")

    show = commands.add_parser("demo", help="recover a scene from a simulated camera frame")
    show.add_argument(
        "--paper", action="store_true", help="repeat the paper's experiment on a photograph instead"
    )
    show.add_argument("--out", default=".", metavar="DIR", help="where demo.png goes")
    show.set_defaults(run=demo.run)

    run = commands.add_parser(
        "solve",
        help="solve a problem from files",
        description=f"{FILES} A y with several frames is solved frame by frame; if that is "
        "stopped, the same command goes on from there.",
        epilog="Exit status: 0 success, 1 no fit, 2 bad input.",
        allow_abbrev=False,
    )
    run.set_defaults(run=solve.run)
    run.add_argument(
        "A",
        metavar="A_FILE",
        help="the matrix, a calibration, or 'fourier', 'propagation' or 'focal-stack'",
    )
    run.add_argument("y", metavar="Y_FILE", help="the readings")
    run.add_argument(
        "-s", type=int, metavar="N", help="at most N nonzeros (default: from the data)"
    )
    run.add_argument("-o", "--output", metavar="X_FILE", help=".npy, .npz, .mat, .h5 or .csv")
    run.add_argument("--result", metavar="FILE", help="every field: .npz, .h5 or .mat")
    run.add_argument("--json", action="store_true", help="print the outcome as JSON")
    run.add_argument("--plot", metavar="PNG", help="draw the signal and its fit, or map a batch")
    _add_shared(run)

    add = run.add_argument_group("the readings").add_argument
    add("--weights", metavar="FILE", help="one for each reading; 0 leaves it out")
    add("--noise", choices=NOISES, default="auto", help="default: the likeliest model")
    add("--sigma", metavar="NUMBER_OR_FILE", help="the standard deviation of the noise")
    add("--background", metavar="NUMBER_OR_FILE", help="a known intensity added to the readings")
    add("--frames", choices=("rows", "columns"), help="how several frames lie in a 2-D y")
    add(
        "--pixels",
        choices=("rows", "columns"),
        default="rows",
        help="how a matrix's rows run through a 2-D frame; MATLAB's y(:) goes by columns",
    )

    add = run.add_argument_group("the instrument").add_argument
    _add_fit(add, TERMS)
    add("--fit-background", action="store_true", help="the same as --fit background")
    add("--reference", metavar="NUMBER_OR_FILE", help="a known field added to A x, such as 2+1j")
    add("--detector", metavar="FILE", help="a matrix that sums the intensities into the readings")
    add("--modes", type=int, metavar="N", help="the number of signals whose intensities add")

    add = run.add_argument_group("the signal").add_argument
    add(
        "--prior",
        choices=list(NAMED),
        help="what x is like (default: sparse, unless it proves dense)",
    )
    add("--support", metavar="FILE", help="where x may be nonzero: a mask, or flat indices from 0")
    add("--signal", choices=SIGNALS[1:], help="default: complex if A is")
    add(
        "--shape",
        type=shape,
        metavar="64x64",
        help="of the signal, for an image, a basis or 'fourier'",
    )
    add("--basis", metavar="{wavelet,cosine,FILE}", help="in which x is sparse")
    add("--wavelet", metavar="NAME", help="default: db1")
    add("--levels", type=int, metavar="N", help="default: 4")

    add = run.add_argument_group("Fourier operators").add_argument
    add(
        "--operator",
        choices=("matrix", "masks", "hadamard", "rows"),
        default="matrix",
        help="A_FILE holds the matrix, the masks of coded diffraction or of Hadamard probes, or "
        "rows of the DFT (from 0)",
    )
    add("--padded-shape", type=shape, metavar="128x128", help="default: the shape of y")
    add("--centered", action="store_true", help="zero frequency is in the middle of the pattern")

    add = run.add_argument_group(
        "'propagation' and 'focal-stack'",
        "Lengths share one unit. A list is 1,2,3, or FIRST:LAST:COUNT for even steps. "
        "Write --z=-1:1:5 if it starts with a minus.",
    ).add_argument
    add("--pixel", type=float, metavar="LENGTH", help="at the specimen")
    add("--wavelength", type=lengths, metavar="LIST", help="in vacuum; a list for a focal stack")
    add("--index", type=float, metavar="N", help="of the medium (default: 1)")
    add("--distance", type=lengths, metavar="LIST", help="from the specimen to each frame")
    add("--depths", type=lengths, metavar="LIST", help="of several planes, beyond the distance")
    add("--periodic", action="store_true", default=None, help="the specimen repeats")
    add("--na", type=float, help="the numerical aperture")
    add("--z", type=lengths, metavar="LIST", help="the defocus of each frame")
    add("--aperture", metavar="FILE", help="a square of amplitudes that spans the pupil")
    add("--obstruction", type=float, metavar="SHARE", help="of the diameter, in the middle")
    add("--spectrum", type=lengths, metavar="LIST", help="the weight of each wavelength")
    add("--terms", type=int, metavar="N", help="Zernike terms of the wavefront (default: 22)")

    add = run.add_argument_group("the method").add_argument
    add("--method", choices=METHODS, default="auto", help="default: auto")
    add("--step", type=float, help="this and the next three are settings of a published method")
    add("--inner-steps", type=int, metavar="N")
    add("--start", choices=list(STARTS))
    add("--batches", type=int, metavar="N")
    add("--x0", metavar="FILE", help="a first guess; 'previous' starts a frame from the last")
    add("--tol", type=float, help="stop at this residual (default: rounding error)")
    add("--max-iter", type=int, metavar="N", help="for each frame")
    add("--max-time", type=float, metavar="SECONDS", help="for each frame")

    _add_calibrate(commands)
    return top


def _add_calibrate(commands: Any) -> None:
    run = commands.add_parser(
        "calibrate",
        help="measure a transmission matrix",
        description=f"{FILES} If it is stopped, the same command goes on from there.",
        epilog="Exit status: 0 success, 1 no pixel was calibrated, 2 bad input.",
        allow_abbrev=False,
    )
    run.set_defaults(run=calibrate.run)
    add = run.add_argument
    add("patterns", metavar="PATTERNS", help="the field that the modulator gave in each shot")
    add("frames", metavar="FRAMES", help="the camera's raw frame for each shot")
    add("-o", "--output", metavar="FILE", required=True, help=".h5 or .npz")
    add("--plot", metavar="PNG", help="draw maps of success and error")
    add("--period", type=float, help="PATTERNS holds phases, and this value stands for 2 pi")
    add("--probes", choices=list(calibrate.PROBES), help="PATTERNS holds the masks of these probes")
    add(
        "--shots",
        choices=("first", "last"),
        default="first",
        help="the axis that counts the shots in both files; MATLAB's cat(3, ...) makes it the last",
    )
    add("--background", metavar="NUMBER_OR_FILE", help="a dark frame to subtract")
    _add_fit(add, CALIBRATION_TERMS)
    add("--modes", type=int, metavar="N", help="in each pixel (default: one, or two if needed)")
    _add_shared(run)


def _add_fit(add: Callable[..., object], terms: tuple[str, ...]) -> None:
    add(
        "--fit",
        type=lambda text: text.replace(",", " ").split(),
        action="extend",
        metavar="TERM,...",
        help=f"terms to fit in any case: {', '.join(terms)}; with 'none', no other enters "
        "(default: those that the readings demand)",
    )


def _add_shared(command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    add("--data", choices=UNITS, default="intensity", help="of the readings (default: intensity)")
    add("--decimal", choices=(".", ","), metavar="MARK", help="the decimal mark of text files")
    add(
        "--progress",
        action=argparse.BooleanOptionalAction,
        help="show a progress bar (default: on a terminal)",
    )
    add("--threads", type=int, metavar="N", help="default: all usable cores")
    add("--rng", "--seed", type=int, default=0, metavar="SEED", help="default: 0")
