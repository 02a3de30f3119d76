"""Interfile against STIR's own definitions, written out here without petlab's readers."""

import re
from dataclasses import replace

import numpy as np
import pytest

import petlab
from petlab import Events, Grid, Image, PatientFrame, Scanner, SinogramLayout, SinogramProjector
from petlab.io import from_stir, to_stir


def keys_of(path):
    pairs = (line.split(":=") for line in path.read_text().splitlines())
    return {key.strip("! ").lower(): value.strip() for key, value in pairs}


def listed(text):
    return [int(number) for number in re.findall(r"-?\d+", text)]


def centroid_in_stir(path):
    """x, y, z from the scanner's centre, where STIR's projectors put an image's middle plane."""
    keys = keys_of(path)
    sizes, steps, first = (
        np.array([float(keys[f"{key} [{axis}]"]) for axis in (1, 2, 3)])
        for key in ("matrix size", "scaling factor (mm/pixel)", "first pixel offset (mm)")
    )
    values = np.fromfile(path.with_suffix(".v"), "<f4").reshape(sizes.astype(int)[::-1]).T
    index = np.array([np.average(i, weights=values) for i in np.indices(values.shape)])
    return first + (index - [0, 0, (sizes[2] - 1) / 2]) * steps


def places_in_stir(path):
    """The counts of a span-1 TOF file, and each bin's middle, direction and timing offset, in mm."""
    keys = keys_of(path)
    n, n_rings = int(keys["number of detectors per ring"]), int(keys["number of rings"])
    n_radial, n_bins = int(keys["matrix size [1]"]), int(keys["matrix size [5]"])
    radius = 5 * float(keys["inner ring diameter (cm)"]) + 10 * float(
        keys["average depth of interaction (cm)"]
    )
    differences = listed(keys["minimum ring difference per segment"])
    rings = np.array([(a + max(-d, 0), a + max(d, 0)) for d in differences for a in range(n_rings - abs(d))])
    counts = np.fromfile(path.with_suffix(".s"), "<f4").reshape(n_bins, len(rings), n // 2, n_radial)
    timing, plane, view, radial = np.nonzero(counts)
    t, ends = radial - n_radial // 2, []
    for detector, ring in zip((view + t // 2, view - (t + 1) // 2 + n // 2), rings[plane].T, strict=True):
        psi = 2 * np.pi * detector / n + np.radians(float(keys["view offset (degrees)"]))
        z = (ring - (n_rings - 1) / 2) * 10 * float(keys["distance between rings (cm)"])
        ends.append(np.column_stack([radius * np.sin(psi), -radius * np.cos(psi), z]))
    towards_first = (ends[0] - ends[1]) / np.linalg.norm(ends[0] - ends[1], axis=1, keepdims=True)
    offset = (timing - n_bins // 2) * float(keys["size of unmashed tof time bins (ps)"]) * 0.149896
    return counts[counts != 0], (ends[0] + ends[1]) / 2, towards_first, offset


@pytest.mark.parametrize("name", ["Cylinder", "GE SIGNA PET/MR"])
@pytest.mark.parametrize("position", ["HFS", "FFP"])
def test_a_written_image_and_its_sinogram_agree_in_stirs_frame(tmp_path, name, position):
    scanner = Scanner.cylinder(128, 12, radius_mm=200, view_offset_deg=-7, tof_fwhm_ps=200, name=name)
    layout, grid, patient = SinogramLayout(scanner), Grid((61, 61, 23), (3, 3, 2.5)), PatientFrame(position)
    x, y, z = grid.mesh_mm()
    source = np.exp(-((x - 45) ** 2 + (y + 24) ** 2) / 50 - (z - 10) ** 2 / 8).astype(np.float32)
    counts = SinogramProjector(layout, grid).forward(source)
    petlab.save(petlab.Sinogram(counts, layout, patient=patient), tmp_path / "data.hs")
    image = Image(source, patient.to_patient(grid), record={"patient_position": position})
    image.save(tmp_path / "image.hv")

    centre = centroid_in_stir(tmp_path / "image.hv")
    np.testing.assert_allclose(centre, [45, -24, -10], atol=0.01)
    weights, middle, direction, offset = places_in_stir(tmp_path / "data.hs")
    along = np.sum((centre - middle) * direction, axis=1)
    miss = centre - middle - along[:, None] * direction
    np.testing.assert_allclose(np.average(miss, axis=0, weights=weights), 0, atol=0.5)
    # Lines pass within the source's own width, which a wrong sign of the segments would double in z.
    assert np.sqrt(np.average(miss[:, 2] ** 2, weights=weights)) < 2.5
    assert np.sqrt(np.average((along - offset) ** 2, weights=weights)) < 1.2 * layout.tof.sigma_mm + 5

    np.testing.assert_array_equal(petlab.open_scan(tmp_path / "data.hs").array, counts)


def test_factors_that_stir_computed_for_a_written_sinogram_fit_its_bins(tmp_path, rng):
    layout = SinogramLayout(Scanner.cylinder(32, 3, name="GE SIGNA PET/MR"))
    values = rng.random(layout.shape, np.float32)
    petlab.save(petlab.Sinogram(values, layout), tmp_path / "data.hs")
    lines = (tmp_path / "data.hs").read_text().splitlines(keepends=True)
    # STIR drops the keys that it does not know.
    (tmp_path / "factors.hs").write_text("".join(line for line in lines if not line.startswith("petlab")))
    opened = petlab.open_scan(tmp_path / "data.hs", factors=tmp_path / "factors.hs")
    np.testing.assert_array_equal(opened.factors, values)


@pytest.mark.parametrize(
    ("high", "low", "dt", "view", "tangential", "plane", "tof_bin"),
    [
        ((300, 10), (70, 14), -40, 150, -6, 279, 10),
        ((440, 3), (260, 30), 100, 209, -44, 1645, 5),
        ((150, 44), (20, 43), 7, 26, -94, 87, 12),
    ],
)
def test_signa_events_land_in_the_bins_that_stir_gives_them(high, low, dt, view, tangential, plane, tof_bin):
    signa = Scanner.signa()
    event = Events.from_crystals(signa, [low[0]], [low[1]], [high[0]], [high[1]], [175 + dt])
    assert event.tof_bin[0] // 13 == tof_bin
    layout = SinogramLayout(signa, tof=False)
    ours = np.zeros(layout.shape, np.uint8)
    ours[event.view, layout.plane_of_rings[event.ring_a, event.ring_b], event.radial] = 1
    sizes = {segment: 89 - 4 * abs(segment) for segment in range(-22, 23)}
    ge_order = [(s, a) for s in sorted(sizes, key=lambda s: (abs(s), -s)) for a in range(sizes[s])]
    expected = [0, sorted(ge_order).index(ge_order[plane]), view, 178 + tangential]
    theirs = to_stir(ours, layout)
    assert list(np.unravel_index(theirs.argmax(), theirs.shape)) == expected


def test_ge_timing_positions_keep_their_order_and_views_are_reversed(rng):
    layout = SinogramLayout(Scanner.cylinder(32, tof_fwhm_ps=900, name="GE SIGNA PET/MR"))
    ours = rng.random(layout.shape, np.float32)
    np.testing.assert_array_equal(to_stir(ours, layout)[:, 0], ours[:, ::-1])


@pytest.mark.parametrize("name", ["Cylinder", "GE Discovery"])
@pytest.mark.parametrize("n_radial", [12, 13, 14, 15])
def test_no_bin_is_lost_on_the_way_to_stirs_order_and_back(rng, name, n_radial):
    layout = SinogramLayout(replace(Scanner.cylinder(32, 3, name=name), n_radial=n_radial))
    ours = 1 + rng.random(layout.shape, np.float32)
    np.testing.assert_array_equal(from_stir(to_stir(ours, layout), layout), ours)
