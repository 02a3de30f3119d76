"""The projectors against closed forms, against the plain kernel, and against their own adjoints."""

import dataclasses
import math

import numba
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import ndtr

from petlab import (
    EventProjector,
    Events,
    GaussianBlur,
    Grid,
    LineProjector,
    Matrix,
    ParallelBeam,
    PetlabError,
    Scanner,
    SinogramLayout,
    SinogramProjector,
    TimeOfFlight,
)

FLAT = Scanner.cylinder(96, tof_fwhm_ps=400, view_offset_deg=7, crystals_per_block=8, block_gap_mm=9)
DEEP = Scanner.cylinder(
    64, 9, ring_pitch_mm=18, rings_per_block=3, ring_gap_mm=7, tof_fwhm_ps=400, view_offset_deg=-5
)


def every_bin(scanner):
    return Events.from_sinogram(np.ones(SinogramLayout(scanner).shape), scanner)


def random_events(scanner, rng, n=3000):
    highs = (scanner.n_views, scanner.n_radial, scanner.n_rings, scanner.n_rings)
    columns = [rng.integers(high, size=n) for high in highs]
    return Events(scanner, *columns, rng.integers(scanner.tof.n_bins, size=n) if scanner.tof else None)


def plain(events, grid, tof=True):
    a, b = (end[:, : grid.ndim] for end in events.ends_mm())
    return LineProjector(a, b, grid, *((events.scanner.tof, events.tof_bin) if tof else ()))


def blob(grid, centre, sigma):
    return np.exp(-sum((x - c) ** 2 for x, c in zip(grid.mesh_mm(), centre, strict=False)) / (2 * sigma**2))


def rms(values, reference):
    return np.linalg.norm(np.ravel(values) - np.ravel(reference)) / np.linalg.norm(reference)


def assert_adjoint(operator, rng, tolerance):
    """With signed values, since positive ones hide a misplaced weight in their sum."""
    x, y = rng.normal(size=operator.image_shape), rng.normal(size=operator.data_shape)
    ax, aty = operator.forward(x).astype(float), operator.adjoint(y).astype(float)
    assert abs(np.vdot(ax, y) - np.vdot(x, aty)) <= tolerance * np.linalg.norm(ax)


@pytest.mark.parametrize("tof", [True, False])
@pytest.mark.parametrize("scanner", [FLAT, DEEP], ids=["2D", "3D"])
def test_a_gaussian_blob_projects_to_its_closed_form(scanner, tof):
    grid, sigma = scanner.grid(2.0), 16.0
    centre = np.array([45.0, -30.0, 12.0 if scanner is DEEP else 0.0])
    events = every_bin(scanner)
    a, b = events.ends_mm()
    along = (b - a) / np.linalg.norm(b - a, axis=1, keepdims=True)
    offset = centre - (a + b) / 2
    position = (offset * along).sum(axis=1)
    exact = math.sqrt(2 * math.pi) * sigma * np.exp(-((offset**2).sum(axis=1) - position**2) / (2 * sigma**2))
    if tof:
        to_bin, width = (
            scanner.tof.centres_mm[events.tof_bin] - position,
            math.hypot(sigma, scanner.tof.sigma_mm),
        )
        exact *= ndtr((to_bin + scanner.tof.bin_mm / 2) / width) - ndtr(
            (to_bin - scanner.tof.bin_mm / 2) / width
        )

    image = blob(grid, centre, sigma)
    assert (
        rms(events.lookup(SinogramProjector(scanner, grid, tof=tof).forward(image), scanner), exact) < 0.004
    )
    assert rms(EventProjector(events, grid, tof=tof).forward(image), exact) < 0.004
    assert rms(plain(events[::23], grid, tof).forward(image), exact[::23]) < 0.004


def test_parallel_lines_through_a_disc_are_its_chords():
    beam, grid = ParallelBeam(30, 61, 4.0, first_angle_deg=-15, centre_bin=28), Grid((480, 480), 0.5)
    x, y = grid.mesh_mm()
    phi = np.radians(beam.angles_deg)[:, None]
    distance = beam.radial_mm - 30 * np.cos(phi) + 20 * np.sin(phi)
    chords = 2 * np.sqrt(np.maximum(60**2 - distance**2, 0))
    assert rms(SinogramProjector(beam, grid).forward(np.hypot(x - 30, y + 20) < 60), chords) < 0.004


def test_sheets_are_within_one_percent_of_the_plain_kernel_at_signa_size(rng):
    signa = Scanner.signa()
    x, y, z = signa.grid().mesh_mm()
    image = (((x / 150) ** 2 + (y / 105) ** 2 < 1) & (abs(z) < 100)) + 3 * (
        (x - 80) ** 2 + y**2 + z**2 < 11**2
    )
    events = random_events(signa, rng, 20_000)
    for tof in (True, False):
        assert (
            rms(
                EventProjector(events, tof=tof).forward(image),
                plain(events, signa.grid(), tof).forward(image),
            )
            < 0.01
        )


def test_without_tof_2d_sheets_are_exactly_josephs_method(rng):
    grid = Grid((37, 50), (9.0, 7.0), centre_mm=(20, -11))
    events, image = random_events(FLAT, rng), rng.random(grid.shape)
    assert (
        rms(EventProjector(events, grid, tof=False).forward(image), plain(events, grid, False).forward(image))
        < 1e-6
    )


@settings(derandomize=True, max_examples=60, deadline=None)
@given(st.data())
def test_any_scanner_and_grid_has_exact_adjoints_and_one_discretisation(data):
    draw = data.draw
    rng = np.random.default_rng(draw(st.integers(0, 2**32)))
    scanner = Scanner.cylinder(
        draw(st.sampled_from([8, 20, 36, 72])),
        draw(st.integers(1, 4)),
        radius_mm=100.0,
        fov_mm=draw(st.floats(20, 195)),
        ring_pitch_mm=draw(st.floats(1, 60)),
        view_offset_deg=draw(st.sampled_from([0, 45, 90, -13.7])),
        tof_fwhm_ps=draw(st.none() | st.floats(60, 900)),
    )
    ndim = 3 if scanner.n_rings > 1 else draw(st.integers(2, 3))
    shape, voxel_mm = rng.integers(1, 35, ndim), rng.choice([1.0, 4.0, 12.5, 25.0], ndim)
    grid = Grid(shape, voxel_mm, rng.choice([0.0, 0.0, 17.3, -150.0], ndim))
    events, image = random_events(scanner, rng, 400), rng.random(grid.shape)
    bins, listed = SinogramProjector(scanner, grid), EventProjector(events, grid)

    assert_adjoint(bins, rng, 1e-5)
    assert_adjoint(listed, rng, 1e-5)
    assert_adjoint(plain(events, grid, scanner.tof is not None), rng, 1e-10)
    sinogram, summed = bins.forward(image), SinogramProjector(scanner, grid, tof=False).forward(image)
    assert sinogram.min() >= 0
    np.testing.assert_allclose(
        listed.forward(image), events.lookup(sinogram, scanner), atol=2e-5 * summed.max()
    )


def test_other_operators_have_exact_adjoints(rng):
    beam = ParallelBeam(7, 19, 5.0, tof=TimeOfFlight(300, 100, 7), n_planes=3, plane_mm=4.0)
    assert_adjoint(SinogramProjector(beam), rng, 1e-5)
    assert_adjoint(SinogramProjector(SinogramLayout(DEEP, span=3), views=[5, 2]), rng, 1e-5)
    assert_adjoint(GaussianBlur(Grid((9, 12, 3), (2, 3, 4)), (5, 0, 30)), rng, 1e-10)
    assert_adjoint(Matrix(rng.random((7, 6)), (2, 3)), rng, 1e-10)
    assert_adjoint(LineProjector(*rng.normal(0, 30, (2, 50, 3)), Grid((8, 9, 10), 5.0)), rng, 1e-10)


@pytest.mark.parametrize("scanner", [FLAT, DEEP], ids=["2D", "3D"])
def test_tof_bins_sum_to_the_projection_without_tof(scanner, rng):
    image = rng.random(scanner.grid().shape) * scanner.field_of_view(scanner.grid())
    summed = SinogramProjector(scanner, tof=False).forward(image)
    np.testing.assert_allclose(
        SinogramProjector(scanner).forward(image).sum(axis=0), summed, atol=2e-5 * summed.max()
    )


def test_signa_tof_weights_of_a_central_point():
    """The plain kernel has the exact profile. On sheets it depends a little on where the point lies between nodes."""
    layout, point = SinogramLayout(Scanner.signa(), max_ring_difference=0), Grid((1, 1, 1), 3.0)
    exact = (
        LineProjector([0, -320, 0], [0, 320, 0], point, layout.tof, np.arange(27)).forward(np.ones((1, 1, 1)))
        / 3
    )
    np.testing.assert_allclose(exact[13:16], [0.3907, 0.2420, 0.0573], atol=2e-4)
    assert exact.sum() == pytest.approx(1, abs=1e-6)
    bins = SinogramProjector(layout, point, views=[0]).forward(np.ones((1, 1, 1)))[:, 0, 22, 178]
    assert rms(bins / bins.sum(), exact) < 0.01


def test_a_wide_tof_bin_covers_its_full_width():
    tof = TimeOfFlight(fwhm_ps=10, bin_ps=500, n_bins=5)
    projector = SinogramProjector(ParallelBeam(2, 1, 2.0, tof=tof), Grid((1, 200), 2.0))
    one_bin = np.zeros(projector.data_shape)
    one_bin[3, 0] = 1
    y = projector.grid.coordinates_mm()[1]
    inside, outside = (side * (abs(y - tof.bin_mm) - tof.bin_mm / 2) > 3 for side in (-1, 1))
    np.testing.assert_allclose(projector.adjoint(one_bin)[0, inside], 2.0, rtol=1e-4)
    assert not projector.adjoint(one_bin)[0, outside].any()
    assert projector.forward([abs(y) < 150])[:, 0, 0].sum() == pytest.approx(300, rel=1e-5)


def test_oblique_lines_put_a_central_plate_in_the_central_tof_bin():
    layout = SinogramLayout(DEEP)
    sinogram = SinogramProjector(layout, Grid((1, 1, 60), (400, 2, 3)), views=[0]).forward(
        np.ones((1, 1, 60))
    )
    for rings in ((4, 4), (0, 8), (8, 0)):
        profile = sinogram[:, 0, layout.plane_of_rings[rings], DEEP.n_radial // 2]
        assert profile.argmax() == DEEP.tof.n_bins // 2
        assert np.average(DEEP.tof.centres_mm, weights=profile) == pytest.approx(0, abs=0.1)


@pytest.mark.parametrize("shift_mm", [10.0, 1.0])
def test_moving_the_origin_moves_the_sinogram(shift_mm):
    beam, image = ParallelBeam(12, 201, 0.5), blob(Grid((40, 40), 2.0), (0, 0), 8.0)
    sinogram = SinogramProjector(beam, Grid((40, 40), 2.0, centre_mm=(shift_mm, 0))).forward(image)
    centres = sinogram @ beam.radial_mm / sinogram.sum(axis=1)
    np.testing.assert_allclose(centres, shift_mm * np.cos(np.radians(beam.angles_deg)), atol=0.01)


def test_a_plane_that_merges_ring_pairs_holds_their_sum(rng):
    image, single, merged = (
        rng.random(DEEP.grid().shape),
        SinogramLayout(DEEP, tof=False),
        SinogramLayout(DEEP, span=5, tof=False),
    )
    pairs, expected = SinogramProjector(single).forward(image), np.zeros(merged.shape)
    for a, b in np.ndindex(9, 9):
        expected[:, merged.plane_of_rings[a, b]] += pairs[:, single.plane_of_rings[a, b]]
    assert rms(SinogramProjector(merged).forward(image), expected) < 1e-6


@pytest.mark.parametrize("subsets", [12, 10, 11])
def test_252_views_are_shared_evenly_and_each_used_once(subsets, rng):
    scanner = Scanner.cylinder(504, fov_mm=40)
    image = rng.random(scanner.grid().shape)
    for projector in (SinogramProjector(scanner), EventProjector(random_events(scanner, rng))):
        whole, uses, views = projector.forward(image), np.zeros(projector.data_shape), []
        for number in range(subsets):
            part, index = projector.subset(number, subsets)
            np.testing.assert_array_equal(part.forward(image), whole[index])
            uses[index] += 1
            views.append(part.views)
        assert (uses == 1).all()
        assert sorted(np.concatenate(views)) == list(range(252))
        assert np.ptp([len(part) for part in views]) <= 1


def test_threads_do_not_change_the_result_and_inputs_are_left_alone(rng):
    projector, threads = SinogramProjector(DEEP), numba.get_num_threads()
    data = rng.random(projector.data_shape, np.float32)
    before, together = data.copy(), projector.adjoint(data)
    numba.set_num_threads(1)
    try:
        assert rms(projector.adjoint(data), together) < 1e-6
    finally:
        numba.set_num_threads(threads)
    np.testing.assert_array_equal(data, before)


def test_no_events_project_to_nothing(rng):
    projector = EventProjector(random_events(DEEP, rng)[:0])
    assert projector.forward(np.ones(projector.image_shape)).shape == (0,)
    assert not projector.adjoint([]).any()


def test_mashed_events_sum_their_fine_bins(rng):
    scanner = dataclasses.replace(FLAT, tof=TimeOfFlight(400, 40, 75))
    image, events = rng.random(scanner.grid().shape), random_events(scanner, rng)
    first = events.tof_bin // 5 * 5
    fine = sum(
        EventProjector(dataclasses.replace(events, tof_bin=first + k)).forward(image) for k in range(5)
    )
    assert rms(EventProjector(events.mash_tof(5)).forward(image), fine) < 1e-4


@pytest.mark.parametrize(
    ("use", "cause"),
    [
        (lambda: SinogramProjector(DEEP, Grid((8, 8), 4.0)), "3D grid"),
        (lambda: SinogramProjector(FLAT, Grid((8, 8), 4.0, axes=[[-1, 0], [0, 1]])), r"\+x, \+y"),
        (lambda: SinogramProjector(FLAT).forward(np.ones((3, 3))), r"shape \(3, 3\)"),
        (lambda: SinogramProjector(FLAT, views=[48]), "0 to 47"),
        (lambda: SinogramProjector(FLAT).subset(0, 49), "48 views"),
        (lambda: LineProjector([0, np.nan], [1, 1], Grid((8, 8), 4.0)), "finite"),
    ],
)
def test_misuse_is_refused_by_name(use, cause):
    with pytest.raises(PetlabError, match=cause):
        use()
