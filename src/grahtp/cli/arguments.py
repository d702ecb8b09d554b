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
    "An input may be a .npy, .npz, .mat, HDF5, Zarr, TIFF, PNG, EDF, CBF, MRC, FITS, MatrixMarket "
    "or text file, or a folder or a quoted glob of numbered frames. Write FILE:NAME to choose a "
    "variable or a column."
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
    top = Parser(prog="grahtp", description="Recover a signal x from intensities y = |Ax|^2.")
    top.add_argument("--version", action="version", version=f"grahtp {version('grahtp')}")
    commands = top.add_subparsers(required=True, metavar="{demo,solve,calibrate}")

    show = commands.add_parser(
        "demo",
        help="recover a scene from a simulated camera frame",
        description="Recover a scene from a simulated camera frame, and save a figure of it.",
    )
    show.add_argument(
        "--paper",
        action="store_true",
        help="repeat the GraHTP paper's experiment on a photograph instead",
    )
    show.add_argument(
        "--out",
        default=".",
        metavar="DIR",
        help="the folder in which to save demo.png (default: the current one)",
    )
    show.set_defaults(run=demo.run)

    run = commands.add_parser(
        "solve",
        help="solve a problem from files",
        description=f"Recover a signal x from intensities y = |Ax|^2. {FILES} If Y_FILE holds "
        "several frames, each is solved. With -o or --result, repeating an interrupted command "
        "resumes it.",
        epilog="The exit status is 0 if every frame is a success, 1 if any is not, 2 for invalid "
        "input, and 130 after Ctrl-C.",
        allow_abbrev=False,
    )
    run.set_defaults(run=solve.run)
    run.add_argument(
        "A",
        metavar="A_FILE",
        help="the file of the matrix or of a calibration; or 'fourier', 'propagation' or "
        "'focal-stack' to use that operator",
    )
    run.add_argument(
        "y", metavar="Y_FILE", help="the file of the readings, with one frame or several"
    )
    run.add_argument(
        "-s",
        type=int,
        metavar="N",
        help="the largest number of nonzeros (default: estimated from the readings)",
    )
    run.add_argument(
        "-o", "--output", metavar="X_FILE", help="save the signal as .npy, .npz, .mat, .h5 or .csv"
    )
    run.add_argument(
        "--result", metavar="FILE", help="save every field of the result as .npz, .h5 or .mat"
    )
    run.add_argument(
        "--json",
        action="store_true",
        help="print the result as JSON; a complex value has the keys 'real' and 'imag'",
    )
    run.add_argument(
        "--plot",
        metavar="PNG",
        help="save a figure of the signal and its fit or, for several frames, of the success and "
        "the expected error of each",
    )
    _add_shared(run)

    add = run.add_argument_group("the readings").add_argument
    add(
        "--weights",
        metavar="FILE",
        help="a weight for each reading, proportional to the inverse of its noise variance; 0 "
        "leaves the reading out",
    )
    add(
        "--noise",
        choices=NOISES,
        default="auto",
        help="the distribution of the noise (default: auto, which chooses the one that fits "
        "better)",
    )
    add(
        "--sigma",
        metavar="NUMBER_OR_FILE",
        help="the standard deviation of the noise, or with --noise poisson the read noise; the fit "
        "is tested against it",
    )
    add(
        "--background",
        metavar="NUMBER_OR_FILE",
        help="a known intensity that was added to the readings, such as a dark frame",
    )
    add(
        "--frames",
        choices=("rows", "columns"),
        help="whether the frames of Y_FILE are its rows (along the first axis) or its columns "
        "(along the last axis)",
    )
    add(
        "--pixels",
        choices=("rows", "columns"),
        default="rows",
        help="whether the rows of the matrix follow a 2-D frame row by row, or column by column "
        "like MATLAB's y(:) (default: rows)",
    )

    add = run.add_argument_group("the instrument").add_argument
    _add_fit(add, TERMS)
    add("--fit-background", action="store_true", help="the same as --fit background")
    add(
        "--reference",
        metavar="NUMBER_OR_FILE",
        help="a known field that is added to A x, such as 2+1j",
    )
    add(
        "--detector",
        metavar="FILE",
        help="a nonnegative matrix that sums the intensities into the readings, as for binned "
        "pixels",
    )
    add(
        "--modes",
        type=int,
        metavar="N",
        help="the number of incoherent signals whose intensities add (default: one, unless the "
        "readings show more)",
    )

    add = run.add_argument_group("the signal").add_argument
    add(
        "--prior",
        choices=list(NAMED),
        help="the kind of signal (default: sparse, unless the readings show that it is not; "
        "wavefront for 'focal-stack')",
    )
    add(
        "--support",
        metavar="FILE",
        help="the entries that may be nonzero, as a mask or as flat indices that count from 0",
    )
    add(
        "--signal",
        choices=SIGNALS[1:],
        help="the kind of values in the signal (default: complex if A is complex, or if the "
        "readings show an imaginary part)",
    )
    add(
        "--shape",
        type=shape,
        metavar="64x64",
        help="the shape of the signal, for an image, an object, a basis or 'fourier'",
    )
    add(
        "--basis",
        metavar="{wavelet,cosine,FILE}",
        help="the basis in which the signal is sparse; FILE holds a matrix with a basis vector in "
        "each column",
    )
    add(
        "--wavelet",
        metavar="NAME",
        help="the orthogonal wavelet of PyWavelets for --basis wavelet (default: db1)",
    )
    add(
        "--levels",
        type=int,
        metavar="N",
        help="the number of levels for --basis wavelet (default: 4)",
    )

    add = run.add_argument_group("Fourier operators").add_argument
    add(
        "--operator",
        choices=("matrix", "masks", "hadamard", "rows"),
        default="matrix",
        help="what A_FILE holds: the matrix, the masks of coded diffraction, the masks of Hadamard "
        "probes, or the indices of rows of the DFT, which count from 0 and need --shape N "
        "(default: matrix)",
    )
    add(
        "--padded-shape",
        type=shape,
        metavar="128x128",
        help="the shape to which 'fourier' pads the signal (default: the shape of the readings)",
    )
    add(
        "--centered",
        action="store_true",
        help="zero frequency is in the middle of the pattern, for 'fourier' and --operator masks",
    )

    add = run.add_argument_group(
        "'propagation' and 'focal-stack'",
        "All lengths must be in the same unit. Write a list as 1,2,3, or as FIRST:LAST:COUNT for "
        "equal steps. If it starts with a minus sign, join it to its flag, as in --z=-1:1:5.",
    ).add_argument
    add(
        "--pixel",
        type=float,
        metavar="LENGTH",
        help="the side of a pixel, measured at the specimen (required)",
    )
    add(
        "--wavelength",
        type=lengths,
        metavar="LIST",
        help="the wavelength in vacuum (required); 'focal-stack' also takes a list",
    )
    add("--index", type=float, metavar="N", help="the refractive index of the medium (default: 1)")
    add(
        "--distance",
        type=lengths,
        metavar="LIST",
        help="the distance from the specimen to each frame (required for 'propagation')",
    )
    add(
        "--depths",
        type=lengths,
        metavar="LIST",
        help="for 'propagation' from several planes, how far each lies beyond --distance",
    )
    add(
        "--periodic",
        action="store_true",
        default=None,
        help="for 'propagation', the specimen repeats beyond the frame",
    )
    add("--na", type=float, help="the numerical aperture (required for 'focal-stack')")
    add(
        "--z",
        type=lengths,
        metavar="LIST",
        help="the defocus of each frame (required for 'focal-stack')",
    )
    add(
        "--aperture",
        metavar="FILE",
        help="for 'focal-stack', a square array of the pupil's amplitudes whose side spans its "
        "diameter (default: a uniform disc)",
    )
    add(
        "--obstruction",
        type=float,
        metavar="SHARE",
        help="for 'focal-stack', the diameter of a central obstruction, as a fraction of the "
        "pupil's (default: 0)",
    )
    add(
        "--spectrum",
        type=lengths,
        metavar="LIST",
        help="for 'focal-stack', the relative intensity of each wavelength (default: equal)",
    )
    add(
        "--terms",
        type=int,
        metavar="N",
        help="for 'focal-stack', the number of Zernike terms to report (default: 22)",
    )

    add = run.add_argument_group("the method").add_argument
    add(
        "--method",
        choices=METHODS,
        default="auto",
        help="the default solver, auto, or a published method, which needs -s",
    )
    add(
        "--step",
        type=float,
        help="the size of the gradient step, for any published method but copram",
    )
    add(
        "--inner-steps",
        type=int,
        metavar="N",
        help="the number of inner steps in each iteration of grahtp or copram",
    )
    add("--start", choices=list(STARTS), help="the initial estimate of a published method")
    add(
        "--batches",
        type=int,
        metavar="N",
        help="the number of batches for the resampled variant of grahtp",
    )
    add(
        "--x0",
        metavar="FILE",
        help="a first guess of the signal; 'previous' starts each frame from the last successful "
        "one",
    )
    add(
        "--tol",
        type=float,
        help="the relative residual at which to stop (default: rounding error, or 1e-10 for a "
        "published method other than grahtp)",
    )
    add("--max-iter", type=int, metavar="N", help="the largest number of iterations for each frame")
    add("--max-time", type=float, metavar="SECONDS", help="the longest time to spend on each frame")

    _add_calibrate(commands)
    return top


def _add_calibrate(commands: Any) -> None:
    run = commands.add_parser(
        "calibrate",
        help="measure a transmission matrix",
        description="Measure a transmission matrix from known patterns and their camera frames. "
        f"{FILES} Repeating an interrupted command resumes it.",
        epilog="The exit status is 0 if any pixel was calibrated, 1 if none was, 2 for invalid "
        "input, and 130 after Ctrl-C.",
        allow_abbrev=False,
    )
    run.set_defaults(run=calibrate.run)
    add = run.add_argument
    add("patterns", metavar="PATTERNS", help="the file of the field at the modulator in each shot")
    add(
        "frames",
        metavar="FRAMES",
        help="the file, folder or glob of the camera's raw frame for each shot",
    )
    add(
        "-o",
        "--output",
        metavar="FILE",
        required=True,
        help="save the calibration as .h5 or .npz (required)",
    )
    add(
        "--plot",
        metavar="PNG",
        help="save a figure of the success and the expected error of each pixel",
    )
    add(
        "--period",
        type=float,
        help="if PATTERNS holds phases, the value that stands for 2 pi, such as 256 for 8-bit grey "
        "levels",
    )
    add(
        "--probes",
        choices=list(calibrate.PROBES),
        help="PATTERNS holds masks, and each gives consecutive shots: the mask times each Fourier "
        "or Hadamard vector in turn",
    )
    add(
        "--shots",
        choices=("first", "last"),
        default="first",
        help="the axis that counts the shots in both files; MATLAB's cat(3, ...) makes it the last "
        "(default: first)",
    )
    add(
        "--background",
        metavar="NUMBER_OR_FILE",
        help="a dark frame, or one number, to subtract from each frame",
    )
    _add_fit(add, CALIBRATION_TERMS)
    add(
        "--modes",
        type=int,
        metavar="N",
        help="the number of incoherent modes, such as polarisations, at each pixel (default: one, "
        "or two if the readings show a second)",
    )
    _add_shared(run)


def _add_fit(add: Callable[..., object], terms: tuple[str, ...]) -> None:
    add(
        "--fit",
        type=lambda text: text.replace(",", " ").split(),
        action="extend",
        metavar="TERM,...",
        help=f"the terms of the instrument that must be fitted, from {', '.join(terms)}; others "
        "are added if the readings show them; add 'none' to fit only those listed",
    )


def _add_shared(command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    add(
        "--data",
        choices=UNITS,
        default="intensity",
        help="the units of the readings (default: intensity)",
    )
    add(
        "--decimal",
        choices=(".", ","),
        metavar="MARK",
        help="the decimal mark of text files, '.' or ',' (default: detected from the file)",
    )
    add(
        "--progress",
        action=argparse.BooleanOptionalAction,
        help="whether to show a progress bar (default: only on a terminal)",
    )
    add(
        "--threads", type=int, metavar="N", help="the number of threads (default: all usable cores)"
    )
    add(
        "--rng",
        "--seed",
        type=int,
        default=0,
        metavar="SEED",
        help="the seed of the random starts (default: 0)",
    )
