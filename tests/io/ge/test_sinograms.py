from dataclasses import replace

import numpy as np
import pytest
from ge_files import SMALL, histogram, list_file, norm_file, pifa_file, records, sinogram_file, write

import petlab
from petlab.io import ge
from petlab.io.ge.description import describe
from petlab.io.ge.export import open_export


def in_petlabs_order(counts):
    return counts.transpose(2, 0, 1, 3)[..., ::-1]


@pytest.mark.parametrize("tof", [True, False])
def test_a_sinogram_gives_its_occupied_bins(tmp_path, rows, tof):
    counts = histogram(rows) * np.uint16(150)
    scan = open_export(write(tmp_path / "s", sinogram_file(counts, tof=tof, singles=np.ones((1, 6, 64)))))
    events, expected = scan.events(), in_petlabs_order(counts)
    np.testing.assert_array_equal(events.histogram(scan.scanner), expected if tof else expected.sum(axis=0))
    assert events.counts.min() > 0
    assert (scan.scanner.tof_mashing, scan.scanner.tof and scan.scanner.tof.bin_ps) == (
        1,
        140 if tof else None,
    )
    assert (scan.singles.edges_s.tolist(), scan.singles.window_ps) == ([0, 2], 2100)


def test_a_view_that_declares_its_true_shape_reads_the_same(tmp_path, rows):
    counts = histogram(rows)
    views = {f"view{v + 1}": view.T for v, view in enumerate(counts)}
    scan = open_export(write(tmp_path / "s", sinogram_file(counts), **views))
    np.testing.assert_array_equal(scan.events().histogram(scan.scanner), in_petlabs_order(counts))


def test_merged_planes_share_their_counts_whole_and_evenly(tmp_path):
    counts = np.full_like(histogram(np.zeros((0, 5), int)), 3)
    events = open_export(write(tmp_path / "s", sinogram_file(counts))).events()
    per_pair = np.zeros((6, 6))
    np.add.at(per_pair, (events.ring_a, events.ring_b), events.counts)
    neighbours = np.eye(6, k=1) + np.eye(6, k=-1)
    np.testing.assert_array_equal(per_pair, counts[:, 0].sum() / (1 + neighbours))
    assert set(events.counts) == {1, 2, 3}


def test_list_mode_histograms_to_the_stored_sinogram_and_back(tmp_path, rows):
    scan = open_export(write(tmp_path / "list", list_file(records(rows))))
    layout = petlab.SinogramLayout(scan.scanner)
    with_tof, without = (scan.events().histogram(each) for each in (layout, layout.without_tof()))
    np.testing.assert_array_equal(with_tof.sum(axis=0), without)
    for ours in (with_tof, without):
        stored = [
            view
            for name, view in sinogram_file(histogram(rows), tof=ours.ndim == 4).items()
            if "/view" in name
        ]
        np.testing.assert_array_equal(ge.to_stored_order(ours), stored)
        np.testing.assert_array_equal(ge.from_stored_order(stored), ours)
    with pytest.raises(petlab.PetlabError, match="three axes"):
        ge.to_stored_order(without[0])


@pytest.mark.parametrize("tof", [True, False])
def test_the_same_events_as_a_list_and_as_a_sinogram_give_the_same_image(tmp_path, rng, tof):
    rows = SMALL.rows_from(rng, rng.normal([30, -20, 2], [15, 10, 5], (40_000, 3)))
    # A sinogram forgets which of two neighbouring rings had which end, so the list has both equally often.
    is_merged = abs(rows[:, 1] - rows[:, 3]) == 1
    rows = np.concatenate([rows, rows[is_merged][:, [0, 3, 2, 1, 4]]])
    singles = rng.integers(50_000, 60_000, (6, 64))
    write(tmp_path / "list", list_file(records(rows), singles=[singles, singles]))
    write(tmp_path / "sinogram", sinogram_file(histogram(rows), singles=[2 * singles], tof=tof))
    write(tmp_path / "norm", norm_file(rng))
    write(tmp_path / "pifa", pifa_file())
    listed, binned = (open_export(tmp_path / name) for name in ("list", "sinogram"))
    events = listed.events().mash_tof(SMALL.mashing)
    if not tof:  # the projector's steps along a line follow the scanner's timing resolution
        events = replace(events, scanner=replace(events.scanner, tof=None), tof_bin=None)
    listed = replace(listed, scanner=events.scanner, stream=lambda: [events])
    settings = {
        "iterations": 3,
        "subsets": 2,
        "tof": tof,
        "scatter": False,
        "filter_mm": 0,
        "progress": False,
    }
    one, other = (petlab.reconstruct(scan, **settings).array for scan in (listed, binned))
    assert one.max() > 0
    np.testing.assert_allclose(other, one, atol=1e-4 * one.max())


def test_fewer_ring_differences_leave_out_the_other_planes(tmp_path, rows):
    scan = open_export(write(tmp_path / "s", sinogram_file(histogram(rows)), maxRingDiff=[2]))
    assert scan.prompts == (abs(rows[:, 1] - rows[:, 3]) <= 2).sum()


def test_the_tof_bins_of_an_asymmetric_window_are_summed(tmp_path, rows):
    scan = open_export(write(tmp_path / "s", sinogram_file(histogram(rows), replace(SMALL, neg=45, pos=59))))
    np.testing.assert_array_equal(
        scan.events().histogram(scan.scanner), in_petlabs_order(histogram(rows)).sum(axis=0)
    )
    assert "not symmetric" in scan.warnings[0]


@pytest.mark.parametrize(
    "view", [None, np.zeros((31, 15, 31)), np.full((31, 15, 35), -1), np.full((31, 15, 35), np.nan)]
)
def test_a_missing_or_impossible_view_is_refused(tmp_path, rows, view):
    with pytest.raises(petlab.PetlabError, match=r"damaged.*view ?17"):
        open_export(write(tmp_path / "s", sinogram_file(histogram(rows)), view17=view)).events()


@pytest.mark.parametrize("size", [0, 5000])
def test_a_compressed_sinogram_gives_its_singles_and_names_the_command(tmp_path, size):
    packed = {"SegmentData/Segment2/3D_TOF_Sinogram/packed1": np.zeros(99, "u1")}
    path = write(
        tmp_path / "s", sinogram_file([], singles=np.ones((1, 6, 64))) | packed, compDataSegSize=[size]
    )
    scan = open_export(path)
    assert (scan.singles.counts.sum(), describe(path)["prompts"]) == (384, None)
    with pytest.raises(petlab.PetlabError, match=r"compressed.*rdfDecomp"):
        scan.events()
