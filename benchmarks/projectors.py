"""The sheet projectors against a peer, in one run, with the same threads and the same sorted events."""

from collections.abc import Callable

import numba
import numpy as np
from numba.core import codegen

import petlab
from benchmarks.case import signa_case
from benchmarks.limits import vector_rates
from benchmarks.peers import choose_peer
from benchmarks.timing import best_time

_ROW = "{:<32}{:>11}{:>17}{:>8}{:>17}{:>16}"
_SUBSETS, _PASSES, _PROMPTS = 28, 2, 11_363_717  # of the default job on signa-phantom


def main(job_s: float | None) -> None:
    """Print the table; and, given the seconds of a whole job, what the peer needs for its projections alone."""
    case, threads = signa_case(), numba.get_num_threads()
    tof = case.layout.tof
    assert tof is not None
    peer = choose_peer(case.grid, tof)
    peer.set_threads(threads)
    vectors = (
        "AVX-512"
        if "+avx512f" in (features := codegen.get_host_cpu_features())
        else "AVX2"
        if "+avx2" in features
        else "other"
    )
    arithmetic, cache = vector_rates()
    print(
        f"\n{threads} threads; {vectors} vectors. Each second, one core does {arithmetic / 1e9:.0f} billion"
    )
    print(f"multiply-adds in registers, or {cache / 1e9:.0f} billion updates in its second-level cache.")
    print(_ROW.format("Work", "petlab, s", f"{peer.name}, s", "Ratio", "Over one thread", "RMS difference"))

    def ours(work: Callable[[], np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
        """Seconds on all threads and on one, and the result."""
        numba.set_num_threads(1)
        work()  # which may compile
        alone_s = best_time(work)[0]
        numba.set_num_threads(threads)
        together_s, result = best_time(work)
        return np.array([together_s, alone_s]), result

    def report(
        work: str, ours_s: np.ndarray, theirs_s: float, mine: np.ndarray, theirs: np.ndarray | None
    ) -> None:
        difference = "" if theirs is None else f"{np.linalg.norm(mine - theirs) / np.linalg.norm(theirs):.2%}"
        row = (
            f"{ours_s[0]:.3f}",
            f"{theirs_s:.2f}",
            f"{theirs_s / ours_s[0]:.1f}",
            f"{ours_s[1] / ours_s[0]:.2f}",
        )
        print(_ROW.format(work, *row, difference), flush=True)

    events = petlab.EventProjector(case.events, case.grid)
    a, b = (end.astype(np.float32) for end in case.events.ends_mm())
    tof_bin, ones = case.events.tof_bin, np.ones(len(a), np.float32)
    (forward_s, values), (back_s, _) = (
        ours(lambda: events.forward(case.image)),
        ours(lambda: events.adjoint(ones)),
    )
    peer_s, theirs = best_time(lambda: peer.project(False, case.image, a, b, tof_bin))
    peer_s += best_time(lambda: peer.project(True, ones, a, b, tof_bin))[0]
    report("TOF events, forward plus back", forward_s + back_s, peer_s, values, theirs)
    peer_job_s = (
        _PROMPTS
        / len(a)
        * (_PASSES * peer_s + best_time(lambda: peer.project(False, case.image, a, b, None))[0])
    )

    def compare_sinograms(name: str, bins: np.ndarray | None, stride: int) -> float:
        projector = petlab.SinogramProjector(case.layout, case.grid, tof=bins is not None, views=case.views)
        a, b = (np.ascontiguousarray(end.reshape(-1, 3)[::stride]) for end in case.line_ends_mm())
        ours_s, sinogram = ours(lambda: projector.forward(case.image))
        forward_s, theirs = best_time(lambda: peer.project(False, case.image, a, b, bins))
        mine = sinogram.ravel() if bins is None else sinogram.reshape(bins.size, -1).T
        report(f"{name}, forward", ours_s, forward_s * stride, mine[::stride], theirs)
        seen = case.layout.scanner.field_of_view(case.grid)  # parallelproj's lines run on past the crystals
        sinogram += 1  # parallelproj skips zeros, and the ratios of EM have few
        theirs += 1
        ours_s, image = ours(lambda: projector.adjoint(sinogram))
        back_s, their_image = best_time(lambda: peer.project(True, theirs, a, b, bins))
        report(
            f"{name}, back", ours_s, back_s * stride, image[seen], their_image[seen] if stride == 1 else None
        )
        return forward_s + back_s

    peer_job_s += _SUBSETS * compare_sinograms("Non-TOF sinogram", None, 1)
    compare_sinograms("TOF sinogram", np.arange(tof.n_bins)[None], peer.tof_sinogram_stride)
    if job_s:
        print(
            _ROW.format(
                "Whole job; peer's projections",
                f"{job_s:.1f}",
                f"{peer_job_s:.0f}",
                f"{peer_job_s / job_s:.1f}",
                "",
                "",
            )
        )
