import dataclasses

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from petlab import PetlabError, Scanner, SinogramLayout, TimeOfFlight


def test_signa_has_the_published_crystal_positions():
    signa = Scanner.signa()
    crystal = np.arange(448)
    theta = np.radians(-5.23) + crystal // 16 * 2 * np.pi / 28 + crystal % 16 * 0.01259
    np.testing.assert_allclose(signa.crystal_xy_mm, 320.3 * np.c_[np.sin(theta), -np.cos(theta)], atol=1e-9)
    ring = np.arange(45)
    np.testing.assert_allclose(signa.ring_z_mm, (ring - 22) * 239 / 45 + (ring // 9 - 2) * 2.8, atol=1e-9)
    assert signa.grid().shape == (192, 192, 89)
    assert signa.grid().voxel_mm == pytest.approx((3.125, 3.125, 2.78))


def test_signa_sinogram_has_45_segments_1981_planes_and_44_merged():
    layout = SinogramLayout(Scanner.signa())
    assert layout.shape == (27, 224, 1981, 357)
    assert len(np.unique(layout.segment_of_plane)) == 45
    assert np.bincount(layout.pairs_per_plane).tolist() == [0, 1981 - 44, 44]
    assert layout.segment_of_plane[[0, 88, 89, 173, 174]].tolist() == [0, 0, 1, 1, -1]
    assert layout.tof.bin_mm == pytest.approx(25.371, abs=1e-3)
    assert layout.tof.sigma_mm == pytest.approx(24.83, abs=1e-2)


def test_mmr_has_its_gaps_and_the_segment_table_of_its_header():
    mmr = Scanner.mmr()
    assert mmr.is_crystal.sum() == 448
    assert SinogramLayout(mmr, span=1).shape == (252, 4084, 344)
    segments = SinogramLayout(mmr).segment_of_plane
    sizes = [np.sum(segments == s) for s in (0, 1, -1, 2, -2, 3, -3, 4, -4, 5, -5)]
    assert sizes == [127, 115, 115, 93, 93, 71, 71, 49, 49, 27, 27]


@pytest.mark.parametrize("offset_deg", [0, 15, -15])
def test_lines_follow_the_documented_convention(offset_deg):
    scanner = Scanner.cylinder(64, view_offset_deg=offset_deg)
    assert np.sign(scanner.crystal_xy_mm[0].round(6)).tolist() == [np.sign(offset_deg), -1]
    odd = (np.arange(scanner.n_radial) - scanner.n_radial // 2) % 2
    phi = np.radians(scanner.angles_deg[:, None] + odd * 180 / 64)
    a, b = np.moveaxis(scanner.line_ends_mm, 2, 0)
    for end in (a, b):
        np.testing.assert_allclose(
            end[..., 0] * np.cos(phi) + end[..., 1] * np.sin(phi) - scanner.radial_mm, 0, atol=1e-9
        )
    assert (-(b - a)[..., 0] * np.sin(phi) + (b - a)[..., 1] * np.cos(phi) > 0).all()


@settings(derandomize=True, max_examples=30, deadline=None)
@given(st.integers(2, 40))
def test_the_widest_sinogram_holds_each_pair_of_crystals_once(half):
    scanner = dataclasses.replace(Scanner.cylinder(2 * half), n_radial=2 * half - 1)
    pairs = {frozenset(pair) for pair in scanner.line_crystals.reshape(-1, 2).tolist()}
    assert len(pairs) == scanner.n_views * scanner.n_radial == half * (2 * half - 1)


@settings(derandomize=True, max_examples=50, deadline=None)
@given(st.integers(1, 20), st.integers(1, 12), st.data())
def test_a_plane_holds_one_sum_of_rings_within_one_span(rings, span, data):
    most = data.draw(st.integers(0, rings - 1))
    layout = SinogramLayout(Scanner.cylinder(16, rings), span=span, max_ring_difference=most)
    ring_a, ring_b, plane = layout.ring_pairs
    assert len(plane) == sum(rings - abs(d) for d in range(-most, most + 1))
    for number in range(layout.n_planes):
        assert np.ptp((ring_a + ring_b)[plane == number]) == 0
        assert np.ptp((ring_a - ring_b)[plane == number]) <= span


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: Scanner.cylinder(63), "even number"),
        (lambda: Scanner.cylinder(64, 0), "at least one"),
        (lambda: Scanner.cylinder(64, fov_mm=700), "field of view"),
        (lambda: Scanner.cylinder(64, crystals_per_block=5), "whole number of blocks"),
        (lambda: Scanner.cylinder(64, crystals_per_block=4, block_gap_mm=500), "angles that increase"),
        (lambda: Scanner.cylinder(64, 2, ring_pitch_mm=np.nan), "ring positions"),
        (lambda: Scanner.cylinder(64, tof_fwhm_ps=0), "timing resolution"),
        (lambda: SinogramLayout(Scanner.signa(), tof_mashing=2), "13"),
        (lambda: SinogramLayout(Scanner.signa(), max_ring_difference=45), "0 to 44"),
        (lambda: TimeOfFlight(400, -1, 5), "positive"),
    ],
)
def test_impossible_geometry_is_refused_by_name(make, cause):
    with pytest.raises(PetlabError, match=cause):
        make()
