"""FBP on closed-form sinograms, which no projector has touched."""

import dataclasses

import numpy as np
import pytest
from scipy import io, ndimage

from petlab import Events, Grid, ParallelBeam, PetlabError, Scanner, SinogramLayout, fbp

BEAM = ParallelBeam(180, 129, 2.0, first_angle_deg=-15)


def ball_sinogram(scanner, centre, radius):
    layout = SinogramLayout(scanner, span=1, tof=False)
    events = Events.from_sinogram(np.ones(layout.shape), layout)
    a, b = events.ends_mm()
    distance = np.linalg.norm(np.cross(centre - a, b - a), axis=1) / np.linalg.norm(b - a, axis=1)
    return dataclasses.replace(events, counts=2 * np.sqrt(np.maximum(radius**2 - distance**2, 0)))


def distance_from(grid, centre):
    return np.sqrt(sum((axis - c) ** 2 for axis, c in zip(grid.mesh_mm(), centre, strict=False)))


def centre_of(image, grid):
    return [np.sum((image > 0.5) * axis) / np.sum(image > 0.5) for axis in grid.mesh_mm()]


@pytest.mark.parametrize("window", ["ramp", "shepp-logan", "cosine", "hamming", "hann"])
def test_a_disc_returns_with_its_value_and_place(window):
    phi = np.radians(BEAM.angles_deg)[:, None]
    chords = 2 * np.sqrt(np.maximum(50**2 - (BEAM.radial_mm - 40 * np.cos(phi) + 20 * np.sin(phi)) ** 2, 0))
    image, distance = fbp(chords, BEAM, window=window), distance_from(BEAM.grid(), (40, -20))
    np.testing.assert_allclose(image[distance < 40], 1, atol=0.01)
    assert abs(image[distance > 60].mean()) < 0.002
    np.testing.assert_allclose(centre_of(image, BEAM.grid()), (40, -20), atol=0.1)


def test_smoother_windows_and_lower_cutoffs_pass_less_noise(rng):
    noise = rng.normal(size=BEAM.shape)
    levels = [fbp(noise, BEAM, window=w).std() for w in ("ramp", "shepp-logan", "cosine", "hamming", "hann")]
    assert (np.diff([*levels, fbp(noise, BEAM, window="hann", cutoff=0.5).std()]) < 0).all()


@pytest.mark.parametrize(
    "scanner",
    [
        Scanner.cylinder(256, radius_mm=150, view_offset_deg=15),
        Scanner.cylinder(256, radius_mm=150, view_offset_deg=-15, crystals_per_block=16, block_gap_mm=6),
        dataclasses.replace(Scanner.cylinder(252, radius_mm=150), gaps=tuple(range(0, 252, 9))),
    ],
    ids=["tilted", "blocks", "dead"],
)
def test_a_ring_scanner_is_arc_corrected_and_its_gaps_filled(scanner, rng):
    factors = scanner.is_crystal[scanner.line_crystals].all(axis=-1) * rng.uniform(1, 2, (scanner.n_views, 1))
    counts = ball_sinogram(scanner, np.array([45, -20, 0]), 40).histogram(scanner) * factors + 3
    image, grid = fbp(counts, scanner, window="hann", factors=factors, background=3), scanner.grid()
    np.testing.assert_allclose(image[distance_from(grid, (45, -20)) < 30], 1, atol=0.03)
    np.testing.assert_allclose(centre_of(image, grid), (45, -20), atol=0.3)


@pytest.mark.parametrize("span", [1, 3])
def test_3d_data_are_rebinned_to_their_true_slices(span):
    scanner = Scanner.cylinder(128, 16, radius_mm=150, rings_per_block=4, ring_gap_mm=3)
    layout, centre = SinogramLayout(scanner, span=span, max_ring_difference=4), np.array([20, -10, 8])
    grid = scanner.grid(3.0)
    image = fbp(ball_sinogram(scanner, centre, 30).histogram(layout), layout, grid, window="hann")
    assert image[distance_from(grid, centre) < 15].mean() == pytest.approx(1, abs=0.01)
    np.testing.assert_allclose(centre_of(image, grid), centre, atol=0.3)


def test_the_measured_transmission_scan_gives_soft_tissue(shared_data):
    blank, counts = (
        io.loadmat(shared_data("ecat-transmission") / f"phan_{n}.mat")["test"].T for n in ("blank", "trans")
    )
    beam = ParallelBeam(192, 160, 3.375, first_angle_deg=-15, centre_bin=80)
    mu = fbp(np.log(blank / np.maximum(counts, 1)), beam, Grid((128, 128), 4.21875))
    tissue = ndimage.binary_erosion(abs(ndimage.gaussian_filter(mu, 2) - 0.0095) < 0.0025, iterations=2)
    assert mu[tissue].mean() == pytest.approx(0.0094, rel=0.03)


@pytest.mark.parametrize(
    ("sinogram", "options", "cause"),
    [
        (np.zeros(BEAM.shape), {"window": "boxcar"}, "hann"),
        (np.zeros(BEAM.shape), {"cutoff": 0}, "Nyquist"),
        (np.zeros(BEAM.shape).T, {}, "shape"),
        (np.full(BEAM.shape, np.nan), {}, "NaN"),
    ],
)
def test_bad_input_is_refused_by_name(sinogram, options, cause):
    with pytest.raises(PetlabError, match=cause):
        fbp(sinogram, BEAM, **options)
