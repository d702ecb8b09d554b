"""grahtp demo: the image experiment of the paper, on the photograph that PyWavelets ships."""

from argparse import Namespace
from pathlib import Path
from time import perf_counter

from grahtp import metrics, plot, problems
from grahtp._solve import solve
from grahtp.io.writing import replacing
from grahtp.sensing import Wavelet


def run(arguments: Namespace) -> int:
    folder = Path(arguments.out)
    folder.mkdir(parents=True, exist_ok=True)
    A, y, image = problems.photograph()
    print(f"Recovering a 64 x 64 photograph from {len(y)} simulated noisy intensities")
    began = perf_counter()
    result = solve(A, y, 400, signal="real", basis=Wavelet(image.shape))
    seconds = perf_counter() - began
    print(f"PSNR {metrics.psnr(result.x, image):.1f} dB in {seconds:.2f} s. {result.message}")
    try:
        figure = plot.comparison(result, image)
    except ImportError as error:
        print(f"No picture: {error}")
    else:
        with replacing(folder / "demo.png") as file:
            figure.savefig(file, format="png", dpi=90)
        print(f"Saved {folder / 'demo.png'}")
    return 0 if result.success else 1
