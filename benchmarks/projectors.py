"""The sheet projectors against a peer, in one run, with the same threads and the same sorted events."""

import time
from collections.abc import Callable

import numba
import numpy as np

import petlab
from benchmarks.case import signa_case
from benchmarks.peers import choose_peer

_ROW = "{:<34}{:>8}{:>11}{:>16}{:>8}{:>16}"


def best_time(work: Callable[[], np.ndarray]) -> tuple[float, np.ndarray]:
    """The shortest of up to five runs, stopping once they have taken 15 s, and the result."""
    seconds: list[float] = []
    while len(seconds) < 5 and sum(seconds) < 15:
        start = time.perf_counter()
        result = work()
        seconds.append(time.perf_counter() - start)
    return min(seconds), result


def main() -> None:
    """Print the table."""
    print()
    case = signa_case()
    tof = case.layout.tof
    assert tof is not None
    peer, all_threads = choose_peer(case.grid, tof), numba.get_num_threads()
    print(_ROW.format("Work", "Threads", "petlab, s", f"{peer.name}, s", "Ratio", "RMS difference"))

    def report(
        work: str, ours_s: float, theirs_s: float, ours: np.ndarray, theirs: np.ndarray | None
    ) -> None:
        difference = "" if theirs is None else f"{np.linalg.norm(ours - theirs) / np.linalg.norm(theirs):.2%}"
        row = (work, numba.get_num_threads(), f"{ours_s:.3f}", f"{theirs_s:.2f}", f"{theirs_s / ours_s:.1f}")
        print(_ROW.format(*row, difference), flush=True)

    events = petlab.EventProjector(case.events, case.grid)
    a, b = (end.astype(np.float32) for end in case.events.ends_mm())
    tof_bin, ones = case.events.tof_bin, np.ones(len(a), np.float32)
    for threads in sorted({1, all_threads}):
        numba.set_num_threads(threads)
        peer.set_threads(threads)
        forward_s, ours = best_time(lambda: events.forward(case.image))
        peer_forward_s, theirs = best_time(lambda: peer.project(False, case.image, a, b, tof_bin))
        back_s, _ = best_time(lambda: events.adjoint(ones))
        peer_back_s, _ = best_time(lambda: peer.project(True, ones, a, b, tof_bin))
        report(
            "TOF events, forward plus back", forward_s + back_s, peer_forward_s + peer_back_s, ours, theirs
        )

    def compare_sinograms(name: str, bins: np.ndarray | None, stride: int) -> None:
        projector = petlab.SinogramProjector(case.layout, case.grid, tof=bins is not None, views=case.views)
        a, b = (np.ascontiguousarray(end.reshape(-1, 3)[::stride]) for end in case.line_ends_mm())
        ours_s, sinogram = best_time(lambda: projector.forward(case.image))
        theirs_s, theirs = best_time(lambda: peer.project(False, case.image, a, b, bins))
        ours = sinogram.ravel() if bins is None else sinogram.reshape(bins.size, -1).T
        report(f"{name}, forward", ours_s, theirs_s * stride, ours[::stride], theirs)
        seen = case.layout.scanner.field_of_view(case.grid)  # parallelproj's lines run on past the crystals
        sinogram += 1  # parallelproj skips zeros, and the ratios of EM have few
        theirs += 1
        ours_s, image = best_time(lambda: projector.adjoint(sinogram))
        theirs_s, their_image = best_time(lambda: peer.project(True, theirs, a, b, bins))
        report(
            f"{name}, back",
            ours_s,
            theirs_s * stride,
            image[seen],
            their_image[seen] if stride == 1 else None,
        )

    compare_sinograms("Non-TOF sinogram", None, 1)
    compare_sinograms("TOF sinogram", np.arange(tof.n_bins)[None], peer.tof_sinogram_stride)
