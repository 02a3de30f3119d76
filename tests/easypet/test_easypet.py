import json
import struct
from dataclasses import replace

import numpy as np
import PIL.Image
import pytest
import SimpleITK
from hypothesis import given, settings
from hypothesis import strategies as st

import data_fetch
import petlab
from petlab import Grid, Image, PetlabError, PetlabWarning, easypet
from petlab.cli import main
from petlab.easypet import Device, Plan, Source
from petlab.easypet.scan import events_at

PLAN = Plan(bottom_step_deg=4.5, top_step_deg=1.8, top_range_deg=(-45, 45), dwell_s=0.5, turns=2)
GRID = Device().grid(0.577)
HEADS = Device(separation_mm=60, rows=6, columns=2)
PARAMETERS = "sliceTime=500\ntopStep=1.8\ntopAng=90\nbotStep=4.5\nnumberOfTurns=2\nsource=Na22\n"


@pytest.fixture(scope="module")
def scan():
    return easypet.simulate([Source((8, -5))], PLAN, rng=np.random.default_rng(1), counts=3000)


def empty(plan=PLAN, device=None):
    return easypet.simulate([], plan, device, rng=np.random.default_rng(0))


def centre(array, grid=GRID):
    return easypet.measure_source(Image(array, grid)).centre_mm


def test_the_sweeps_are_serpentine():
    plan = Plan(bottom_step_deg=120, top_step_deg=1, top_range_deg=(-1, 1), turns=2)
    assert np.transpose(plan.position(np.arange(12))).tolist() == [
        [b % 3, t] for b in range(4) for t in [0, 1, 2][:: (-1) ** b]
    ]
    assert replace(plan, serpentine=False).position(3)[1] == 0


@settings(max_examples=12, deadline=None, derandomize=True)
@given(
    st.integers(8, 30), st.sampled_from([1, -1]), st.floats(-50, 50), st.booleans(), st.sampled_from([30, 40])
)
def test_the_matrix_has_its_adjoint_its_subsets_and_the_full_matrixs_values(size, sign, offset, wide, step):
    rng = np.random.default_rng(size)
    device = Device(bottom_sign=sign, top_sign=-sign, bottom_offset_deg=offset)
    scan = empty(Plan(bottom_step_deg=step, top_step_deg=9), device)
    matrix, whole = (
        easypet.SystemMatrix(scan, scan.grid(57.7 / size), crystal_width=wide, symmetry=on)
        for on in (True, False)
    )
    x, y = rng.random(matrix.image_shape), rng.random(matrix.data_shape)
    assert np.vdot(matrix.forward(x), y) == pytest.approx(
        np.vdot(x, matrix.adjoint(y)), rel=1e-5 if wide else 1e-10
    )
    part, index = matrix.subset(1, 3)
    np.testing.assert_allclose(part.forward(x), matrix.forward(x)[index], rtol=1e-5)
    np.testing.assert_allclose(matrix.forward(x), whole.forward(x), atol=1e-5)


@pytest.mark.parametrize("wide", [False, True])
def test_projections_of_a_gaussian_match_the_closed_form_and_fbp_inverts_them(wide):
    scan, grid = empty(Plan(bottom_step_deg=3, top_step_deg=1.5, top_range_deg=(-60, 60))), Device().grid(0.4)
    x, y = grid.mesh_mm()
    blob = np.exp(-((x - 6) ** 2 + (y + 4) ** 2) / (2 * 3**2))
    theta = np.radians(scan.top_deg)
    phi = np.radians(scan.bottom_deg)[:, None] + theta - np.pi / 2
    variance = 3**2 + wide * 2**2 / 24
    exact = (
        np.sqrt(2 * np.pi / variance)
        * 9
        * np.exp(-((28.85 * np.sin(theta) - 6 * np.cos(phi) + 4 * np.sin(phi)) ** 2) / (2 * variance))
        / 57.7
    )
    projected = easypet.SystemMatrix(scan, grid, crystal_width=wide).forward(blob)
    assert np.linalg.norm(projected - exact) < 0.01 * np.linalg.norm(exact)
    scan = replace(
        scan,
        events=events_at(np.arange(len(scan.stops)), counts=exact[scan.stops["bottom"], scan.stops["top"]]),
    )
    for image in (easypet.fan_fbp(scan, grid), petlab.fbp(*easypet.sinogram(scan), grid)):
        np.testing.assert_allclose(image, blob, atol=0.04)
    assert np.unravel_index(easypet.backprojection(scan, grid).argmax(), grid.shape) == pytest.approx(
        np.unravel_index(blob.argmax(), grid.shape), abs=1
    )


def test_a_saved_matrix_comes_back_and_a_damaged_one_is_refused(scan, tmp_path, rng):
    matrix, x = easypet.SystemMatrix(scan, GRID), rng.random(GRID.shape)
    matrix.save(tmp_path / "m.npz")
    np.testing.assert_array_equal(easypet.SystemMatrix.load(tmp_path / "m.npz").forward(x), matrix.forward(x))
    (tmp_path / "m.npz").write_bytes((tmp_path / "m.npz").read_bytes()[:999])
    with pytest.raises(PetlabError, match="not a saved system matrix"):
        easypet.SystemMatrix.load(tmp_path / "m.npz")


def test_the_simulated_rate_on_the_axis_lies_within_the_solid_angles_of_the_two_faces(rng):
    plan = Plan(bottom_step_deg=180, top_step_deg=0.001, top_range_deg=(0, 0.001), dwell_s=20)
    rate = len(easypet.simulate([Source((0, 0))], plan, rng=rng).events) / (370e3 * plan.duration_s)
    front, back = (2 * 2**2 / (4 * np.pi * d**2) * (1 - np.exp(-0.083 * 30)) ** 2 for d in (28.85, 58.85))
    assert back < rate < front


@pytest.mark.parametrize(
    "options", [{}, {"subsets": 4}, {"algorithm": "fbp"}, {"algorithm": "osl"}, {"crystal_width": True}]
)
def test_every_method_puts_the_source_in_its_place(scan, options):
    assert centre(petlab.reconstruct(scan, voxel_mm=0.577, **options).array) == pytest.approx(
        [8, -5], abs=0.15
    )


def test_a_misalignment_is_found_whatever_the_motors_signs(rng):
    for sign in (1, -1):
        scan = easypet.simulate(
            [Source((-4, 9))], PLAN, Device(top_sign=sign), rng=rng, counts=3000, misalignment_deg=-1.5
        )
        assert easypet.find_top_offset(scan) == pytest.approx(-1.5, abs=0.15)


@pytest.mark.parametrize(
    "options", [{}, {"subsets": 3}, {"rebin_rows": 1}, {"algorithm": "fbp", "rebin_rows": 1}]
)
def test_many_crystals_find_a_point_in_3d(rng, options):
    scan = easypet.simulate([Source((6, -3, 2.28))], PLAN, HEADS, rng=rng, counts=8000)
    image = petlab.reconstruct(scan, voxel_mm=(0.8, 0.8, 1.14), **options)
    assert easypet.measure_source(image).centre_mm == pytest.approx([6, -3, 2.28], abs=0.35)


@pytest.mark.parametrize("rebin_rows", [None, 2])
def test_the_sensitivity_of_many_crystals_is_that_of_a_list_of_every_line(rebin_rows):
    scan = empty(Plan(bottom_step_deg=15, top_step_deg=5, top_range_deg=(-40, 40)), HEADS)
    stop, a, b = np.indices((len(scan.stops), 12, 12)).reshape(3, -1)
    model, counts = easypet.model(
        replace(scan, events=events_at(stop, crystals=np.transpose([a, b]))),
        scan.grid((3, 3, 1.14)),
        rebin_rows=rebin_rows,
    )
    listed = model.backproject(counts) * model.support
    assert np.linalg.norm(model.sensitivity - listed) < 0.01 * np.linalg.norm(listed)


def histogram_text(scan, separator, decimal="."):
    rows = zip(
        scan.bottom_deg[scan.stops["bottom"]],
        scan.top_deg[scan.stops["top"]],
        np.bincount(scan.events["stop"], minlength=len(scan.stops)),
        strict=True,
    )
    return (
        "\r\n".join(separator.join(f"{value:g}".replace(".", decimal) for value in row) for row in rows)
        + "\r\n"
    )


@pytest.mark.parametrize(
    ("separator", "decimal", "title", "encoding"),
    [
        ("\t", ".", "", "ascii"),
        (",", ".", "My scan\r\nbottom,top,counts\r\n", "utf-8-sig"),
        (";", ",", "Ångström;;\r\n\r\n", "cp1252"),
        ("\t", ",", "", "utf-16"),
        (" ", ".", "", "ascii"),
    ],
)
def test_a_histogram_reads_alike_however_it_was_saved(scan, tmp_path, separator, decimal, title, encoding):
    (tmp_path / "scan.txt").write_bytes((title + histogram_text(scan, separator, decimal)).encode(encoding))
    read = petlab.open_scan(tmp_path)
    np.testing.assert_array_equal(read.fan(), scan.fan())
    np.testing.assert_array_equal(read.first_turns(1).fan(), scan.so_far(0.5).fan())
    assert (read.exposure() == 2).all()


def test_commas_for_both_jobs_are_called_ambiguous(scan, tmp_path):
    (tmp_path / "scan.csv").write_text(histogram_text(scan, ",", ","))
    with pytest.raises(PetlabError, match="ambiguous"), pytest.warns(PetlabWarning):
        petlab.open_scan(tmp_path / "scan.csv")


def test_singles_are_paired_once_each_and_timed_into_angles(tmp_path):
    # A pair; one detector twice; too far apart; a chain of three, and one of four in the backward sweep.
    singles = [
        (0.2e9, "AB"),
        (0.7e9, "AA"),
        (1.2e9, "A"),
        (1.2e9 + 80, "B"),
        (1.7e9, "BAB"),
        (26e9, "ABAB"),
        (4079e9, "B"),
    ]
    lines = [f"{start + 10 * n:.0f};{label}" for start, labels in singles for n, label in enumerate(labels)]
    (tmp_path / "raw.txt").write_text("time_ns;detector\n" + "\n".join(lines) + "\n")
    with pytest.raises(PetlabError, match=r"needs the scan's plan, as .*parameters\.txt"):
        petlab.open_scan(tmp_path)
    (tmp_path / "parameters.txt").write_text(PARAMETERS)
    fan = petlab.open_scan(tmp_path).fan()
    assert {tuple(at): fan[tuple(at)] for at in np.argwhere(fan).tolist()} == {
        (0, 0): 1,
        (0, 3): 1,
        (1, 49): 2,
    }
    with pytest.raises(PetlabError, match="name the column by its unit"):
        easypet.read(tmp_path / "raw.txt", time_unit_s=1)


def test_edugate_files(scan, tmp_path):
    rows = np.array([line.split() for line in histogram_text(scan, " ").splitlines()], float)
    np.savetxt(tmp_path / "run.dat", rows[:, [0, 1, 2, 2]] * [-1, -1, 1, 1], "%g")
    np.savetxt(tmp_path / "run.energy", [[0.511, 0.3]] * 4)
    (tmp_path / "parameters.txt").write_text(PARAMETERS)
    stops = scan.stops[scan.events["stop"]]
    alpha, theta = scan.bottom_deg[stops["bottom"]], scan.top_deg[stops["top"]]
    np.savetxt(
        tmp_path / "ListMode.dat", np.transpose([2.885 * np.sin(np.radians(theta)), alpha + theta - 90])
    )
    read = petlab.open_scan(tmp_path)
    assert (read.duration_s, read.spectrum_kev.max()) == (PLAN.duration_s, 511)
    for each in (read, petlab.open_scan(tmp_path / "ListMode.dat")):
        np.testing.assert_array_equal(each.fan(), scan.fan())
    with pytest.raises(PetlabError, match="1 turn"):  # the list has no times to tell its turns by
        each.first_turns(2)


def binary(records, version=2, code="utf-16-le"):
    system = {
        "array_crystal_x": 4,
        "array_crystal_y": 2,
        "crystal_pitch_x": 2,
        "crystal_pitch_y": 2,
        "crystal_length": 30,
    }
    system |= {
        "reflector_interior_A_x": 0.14,
        "reflector_interior_A_y": 0.175,
        "distance_between_crystals": 60,
    }
    strings = ["{}", "motors", json.dumps(system), "1,1", "0"]
    rest = (
        struct.pack("<6f", 1000, 0.9, 32, 0.9, 32, 90)
        + ("d" * 51).encode(code)
        + struct.pack("<5i", *map(len, strings))
    )
    rows = (struct.pack("<6hf", *row) if version == 2 else struct.pack("<6h2d", *row, 0) for row in records)
    return (
        f"Version {version}".encode(code)
        + struct.pack("<i", 0)
        + rest
        + "".join(strings).encode(code)
        + b"".join(rows)
    )


@pytest.mark.parametrize("layout", [{}, {"version": 3}, {"code": "utf-32-le"}])
def test_binary_parts_in_any_order_and_a_truncated_one(tmp_path, layout):
    (tmp_path / "10.easypet").write_bytes(
        binary([(-320, 3000, 8, 1, 400, 550, 9.0), (-320, 9, 1, 1, 511, 511, 9.0)], **layout)[:-3]
    )
    (tmp_path / "9.easypet").write_bytes(
        binary([(-160, 1608, 3, 6, 511, 500, 3.0), (-160, 5, 1, 1, 399, 511, 3.0)], **layout)
    )
    with pytest.warns(PetlabWarning, match=r"10\.easypet is truncated.* first 1 events were readable"):
        scan = petlab.open_scan(tmp_path)
    assert (scan.info()["prompts"], scan.info()["prompts_in_window"], scan.duration_s) == (3, 2, 12)
    expected = scan.device.ends_mm(-4.5, 0.225, 2, 5)
    np.testing.assert_allclose([end[0] for end in scan.lines_mm()], expected, atol=1e-4)
    (tmp_path / "9.easypet").write_bytes(binary([], **layout)[:200])
    with pytest.raises(PetlabError, match="none of its 200 bytes"):
        petlab.open_scan(tmp_path)


def test_the_measured_scan_is_a_compact_source_near_the_axis(shared_data, tmp_path, capsys):
    folder = str(shared_data("easypet"))
    assert main(["info", folder, "--json"]) == 0
    facts = json.loads(capsys.readouterr().out)
    assert (facts["prompts"], facts["prompts_in_window"], facts["bottom_positions"], facts["turns"]) == (
        107_764,
        14_446,
        80,
        1,
    )
    assert main(["recon", folder, "-o", str(tmp_path / "pet.nii")]) == 0
    source = easypet.measure_source(petlab.read_image(tmp_path / "pet.nii"))
    assert np.hypot(*source.centre_mm[:2]) < 2.5
    assert (source.fwhm_mm < 6).all()


def test_the_non_commercial_data_are_not_downloaded_unasked(monkeypatch, tmp_path, capsys):
    monkeypatch.delenv("PETLAB_DATA", raising=False)
    monkeypatch.setenv("PETLAB_CACHE", str(tmp_path))
    monkeypatch.setattr(data_fetch.download, "_download", None)
    assert data_fetch.find("easypet") is None
    assert "CC BY-NC-SA" in capsys.readouterr().out


def test_a_tiff_has_its_pixels_and_imagejs_scale(tmp_path, rng):
    image = Image(rng.random((5, 4, 3)).astype(np.float32), Grid((5, 4, 3), (0.25, 0.5, 1.14)))
    image.save(tmp_path / "a.tif")
    np.testing.assert_array_equal(
        SimpleITK.GetArrayFromImage(SimpleITK.ReadImage(tmp_path / "a.tif")).T, image.array
    )
    with PIL.Image.open(tmp_path / "a.tif") as file:
        assert (file.tag_v2[282], file.tag_v2[283], file.tag_v2[296]) == (4, 2, 1)
        assert file.tag_v2[270].startswith("ImageJ=")
        assert "unit=mm\nspacing=1.14" in file.tag_v2[270]


def test_the_apps_buttons(scan, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    widgets = [widget for row in easypet.app(scan).children for widget in row.children]
    named, message = (
        {widget.description: widget for widget in widgets if hasattr(widget, "description")},
        widgets[-1],
    )
    picture = next(widget for widget in widgets if hasattr(widget, "format"))
    for name, value in (("Iteration", 2), ("Scan done (%)", 30), ("FBP filter", "hann")):
        before, named[name].value = bytes(picture.value), value
        assert bytes(picture.value) != before
    named["File or folder"].value = "absent.txt"
    named["Load"].click()
    assert "absent.txt does not exist" in message.value
    named["PNG"].click()
    named["TIFF"].click()
    assert {path.name for path in tmp_path.iterdir()} == {
        "easypet.png",
        "easypet_mlem.tif",
        "easypet_fbp.tif",
        "easypet_backprojection.tif",
    }


def test_many_crystals_backproject_flat_counts_to_their_level():
    scan = empty(Plan(bottom_step_deg=15, top_step_deg=5, top_range_deg=(-40, 40)), HEADS)
    stop, a, b = np.indices((len(scan.stops), 12, 12)).reshape(3, -1)
    scan = replace(scan, events=events_at(stop, crystals=np.transpose([a, b]), counts=3))
    image = easypet.backprojection(scan, scan.grid((3, 3, 1.14)))
    assert np.median(image[image > 0]) == pytest.approx(3, rel=0.01)


def test_the_likelihood_of_many_crystals_peaks_at_mlems_scale(rng):
    scan = easypet.simulate(Source((6, -3, 0)), PLAN, HEADS, rng=rng, counts=2000)
    model, counts = easypet.model(scan, scan.grid((2, 2, 1.14)))
    *_, image = petlab.mlem(model, counts, iterations=3)
    assert np.argmax([model.log_likelihood(k * image, counts) for k in (0.95, 1, 1.05)]) == 1


def test_fan_fbp_keeps_a_noisy_source_near_the_pivot(rng):
    scan = easypet.simulate(Source((25, 0)), rng=rng, counts=5800)
    found = easypet.measure_source(Image(easypet.fan_fbp(scan), scan.grid()))
    assert found.centre_mm == pytest.approx([25, 0], abs=0.3)
    assert found.fwhm_mm == pytest.approx([1.5, 1.5], abs=0.5)


def test_fbp_refuses_or_reports_what_it_cannot_use(scan):
    for options in ({"crystal_width": True}, {"rebin_rows": -1}):
        with pytest.raises(PetlabError, match=r"crystals' width|rebin_rows"):
            petlab.reconstruct(scan, "fbp", **options)
    with pytest.warns(PetlabWarning, match="no iterations"):
        petlab.reconstruct(scan, "fbp", iterations=3)


def test_a_scan_is_not_saved_over_its_own_file(scan, tmp_path):
    scan.save(tmp_path / "scan.txt")
    with pytest.raises(PetlabError, match="also an input"):
        easypet.read(tmp_path / "scan.txt").first_turns(1).save(tmp_path / "scan.txt")


def test_the_measures_of_an_elliptical_gaussian():
    grid = Grid((120, 120), 0.2)
    x, y = grid.mesh_mm()
    found = easypet.measure_source(Image(np.exp(-(((x - 2) / 0.6) ** 2 + (y / 0.8) ** 2) / 2), grid))
    assert found.fwhm_mm == pytest.approx([0.6 * 2.355, 0.8 * 2.355], rel=0.02)
    assert found.fwtm_mm == pytest.approx([0.6 * 4.292, 0.8 * 4.292], rel=0.02)
    assert found.roundness == pytest.approx(0.75, rel=0.02)
