import ge_files
import numpy as np
import pytest
from ge_files import SMALL

import petlab


@pytest.fixture
def rows(rng):
    return SMALL.random_rows(rng, 3000)


@pytest.fixture
def export(tmp_path, rows, rng):
    """A folder with the files 'list', 'norm' and 'pifa'."""
    folder = tmp_path / "export"
    singles = np.full((2, SMALL.rings, SMALL.crystals), 500)
    ge_files.write(folder / "list", ge_files.list_file(ge_files.records(rows), singles=singles))
    ge_files.write(folder / "norm", ge_files.norm_file(rng))
    ge_files.write(folder / "pifa", ge_files.pifa_file())
    return folder


@pytest.fixture
def ge_bins():
    """Gives the view, plane, radial bin and TOF bin of events, as GE numbers them."""

    def bins(events):
        scanner = events.scanner
        plane = petlab.SinogramLayout(scanner).plane_of_rings[events.ring_a, events.ring_b]
        return events.view, plane, scanner.n_radial - 1 - events.radial, events.tof_bin // scanner.tof_mashing

    return bins
