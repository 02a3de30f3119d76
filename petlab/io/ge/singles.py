"""The singles in a list or sinogram file."""

import numpy as np

from petlab.corrections.singles import Singles
from petlab.geometry import Scanner
from petlab.io.ge.findings import Findings
from petlab.io.ge.header import read_window
from petlab.io.hdf5 import Hdf5

SAMPLES, SAMPLE_COUNT = "Singles/CrystalSingles", "HeaderData/SinglesHeader/numValidSamples"


def read_singles(
    rdf: Hdf5, scanner: Scanner, start_s: float, duration_s: float, sample_s: float, findings: Findings
) -> Singles | None:
    """The singles, counted in samples of `sample_s`, or None if the file has none."""
    stated = int(rdf.number(SAMPLE_COUNT, 0, within=(0, 2**32)))
    if not stated:
        return None
    # Nothing says how long a last, partial sample counted for, so only whole ones are used.
    sample_s = min(sample_s, duration_s)
    count = min(stated, int(duration_s / sample_s + 1e-6))
    if count > len(rdf.find(SAMPLES) or ()):
        raise rdf.damaged(f"it lacks some of its {stated:,} samples of singles")
    shape = (scanner.n_rings, scanner.n_crystals)
    counts = np.empty((count, *shape), np.float32)
    for index in range(count):
        counts[index] = rdf.dataset(f"{SAMPLES}/sample{index + 1}", shape).astype(np.float32)[()]
    if not counts.any():
        findings.warnings.append(f"The singles in {rdf.path} are all zero, so they are not used.")
        return None
    if (count + 2) * sample_s <= duration_s:
        findings.warnings.append(
            f"The singles in {rdf.path} cover only {count * sample_s:g} s of {duration_s:g} s. Their last rate "
            "stands for the rest."
        )
    window, tof = read_window(rdf), scanner.tof
    window_ps = tof.n_bins * tof.bin_ps if tof else window.steps * window.unit_ps
    return Singles(counts, start_s + np.arange(count + 1) * sample_s, window_ps)
