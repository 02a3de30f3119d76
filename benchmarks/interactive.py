"""What a class waits for: the easyPET's first image, and a slider in a 2D chapter."""

import matplotlib
import numpy as np

import petlab
from benchmarks.timing import best_time
from petlab import easypet


def main() -> None:
    """Print both times."""
    matplotlib.use("agg")
    from petlab.notebook.sliders import rendered

    scan = easypet.simulate([easypet.Source((10, 0))], rng=np.random.default_rng(0))
    seconds, image = best_time(lambda: list(petlab.mlem(*easypet.model(scan), iterations=10))[-1], 3)
    print(f"\neasyPET: the matrix and 10 iterations at 230 × 230 take {seconds:.2f} s.")
    pair = {"One": image, "Another": image}
    seconds, _ = best_time(lambda: np.array(len(rendered(lambda: petlab.show(pair, scan.grid()), {}))))
    print(f"A slider redraws two images in {seconds:.2f} s.")
