from dataclasses import replace

import numpy as np
import pytest
from ge_files import SMALL, efficiency, list_file, norm_file, records, write

import petlab
from petlab.io.ge.description import describe
from petlab.io.ge.export import open_export

SCALES, CRYSTALS = "ScaleFactors/Segment4/scaleFactors", "3DCrystalEfficiency/crystalEfficiency"


def at_events(scan):
    return scan.normalisation.at(scan.events())


@pytest.mark.parametrize("per_plane", [True, False])
def test_both_layouts_give_efficiencies(export, rows, rng, per_plane):
    norm = norm_file(rng, per_plane=per_plane)
    write(export / "norm", norm)
    np.testing.assert_allclose(at_events(open_export(export)), efficiency(norm, rows), rtol=1e-6)


def test_one_scale_serves_all_slices_and_stirs_stands_in_for_none(export, rows, rng):
    norm = norm_file(rng)
    for stored, meant in (([0.003], 0.003), (None, 2.2110049e-4)):
        write(export / "norm", norm, scaleFactors=stored)
        scan = open_export(export)
        np.testing.assert_allclose(at_events(scan), efficiency(norm | {SCALES: meant}, rows), rtol=1e-6)
        assert len(scan.warnings) == (stored is None)


def test_a_geo3d_completes_a_norm_without_geometric_factors(export, rows, rng):
    norm = norm_file(rng)
    write(export / "norm", {name: value for name, value in norm.items() if "Segment4" not in name})
    assert "no geometric factors" in open_export(export).warnings[0]
    write(export / "geo", norm, crystalEfficiency=None)
    np.testing.assert_allclose(at_events(open_export(export)), efficiency(norm, rows), rtol=1e-6)
    assert describe(export / "geo")["format"] == "GE geo3d"
    (export / "norm").unlink()
    assert "no crystal factors" in open_export(export).warnings[0]


def test_dead_crystals_have_no_efficiency(export, rng):
    norm = norm_file(rng)
    norm[CRYSTALS][2, [5, 6, 7, 8]] = 0, np.nan, np.inf, -1
    write(export / "norm", norm)
    assert np.argwhere(open_export(export).normalisation.per_crystal == 0).tolist() == [
        [2, c] for c in (5, 6, 7, 8)
    ]
    assert describe(export / "norm")["dead_crystals"] == 4


def test_a_scan_with_fewer_lines_uses_its_part_of_the_table(export, rows, rng):
    norm, narrow = norm_file(rng), replace(SMALL, extra=0, radial=33)
    rows = narrow.inside(rows[abs(rows[:, 1] - rows[:, 3]) <= 2])
    write(export / "norm", norm)
    write(export / "list", list_file(records(rows), narrow), maxRingDiff=[2])
    np.testing.assert_allclose(at_events(open_export(export)), efficiency(norm, rows), rtol=1e-6)


@pytest.mark.parametrize(
    ("machine", "changes", "cause"),
    [
        (replace(SMALL, blocks_along=3), {}, "another scanner"),
        (replace(SMALL, radial=33), {}, "another scanner"),
        (SMALL, {"slice5": None}, "4 of its 8 slices"),
        (SMALL, {"scaleFactors": [1.0, 2.0]}, "scale factor"),
        (SMALL, {"crystalEfficiency": np.zeros((6, 128))}, "all zero"),
    ],
)
def test_an_unusable_norm_is_refused(export, rng, machine, changes, cause):
    write(export / "norm", norm_file(rng, machine), **changes)
    with pytest.raises(petlab.PetlabError, match=f"norm .*{cause}"):
        open_export(export)
