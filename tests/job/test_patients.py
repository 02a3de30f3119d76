"""What real bodies need: ends that keep their counts, maps that are checked, a bed that is found, and a preset."""

import re
from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from job.known import RING, WATER, both, chords, command, disc, level, lines_of, python, scan_of, sinogram_of

import petlab
from petlab import Events, Grid, Image, PatientFrame, PetlabError, PetlabWarning, Scanner

LINES = lines_of(RING)
SETTINGS = {"scatter": False, "filter_mm": 0, "voxel_mm": 5.0, "iterations": 4, "subsets": 4}
BODY = [(60, (0, 0)), (20, (-82, 0)), (20, (82, 0))]  # a trunk and two arms


def counts_of(lines, parts=BODY, further=0.0):
    through = sum(chords(lines, *part) for part in parts)
    return 3 * sum(chords(lines, *part, tof=True) for part in parts) * np.exp(-WATER * through - further)


def map_of(parts=BODY, shift=(0, 0), cut_mm=np.inf):
    discs = [disc(radius, np.add(centre, shift), ndim=2) for radius, centre in parts]
    return replace(
        discs[0], array=sum(one.array for one in discs) * (abs(discs[0].grid.mesh_mm()[0]) < cut_mm)
    )


def trunk_and_arm(image):
    return np.array([level(image, 40), level(image, 12, (82, 0))]) / 3


@pytest.mark.covers("keep_map", "--keep-map")
@pytest.mark.parametrize("data", [scan_of, sinogram_of])
def test_cut_off_arms_are_put_back_unless_the_map_is_to_be_kept(data):
    scan, cut = data(LINES, counts_of(LINES)), map_of(cut_mm=68)
    with pytest.warns(PetlabWarning, match="truncated.*was completed"):
        image = python(scan, attenuation=cut, **SETTINGS)
    np.testing.assert_allclose(trunk_and_arm(image), 1, atol=0.06)
    assert "completed" in image.record["applied"]["attenuation"]
    with pytest.warns(PetlabWarning, match="truncated"):
        kept = command(scan_of(LINES, counts_of(LINES)), attenuation=cut, keep_map=True, **SETTINGS)
    assert trunk_and_arm(kept)[1] < 0.75


@pytest.mark.filterwarnings("ignore:.*truncated")
@pytest.mark.parametrize(("cut_mm", "psf_mm", "made"), [(np.inf, None, 4), (np.inf, 9, 4), (68, None, 8)])
def test_sensitivities_made_ahead_are_used_unless_the_map_is_then_completed(
    monkeypatch, cut_mm, psf_mm, made
):
    scan, settings = (
        scan_of(LINES, counts_of(LINES)),
        SETTINGS | {"attenuation": map_of(cut_mm=cut_mm), "psf_mm": psf_mm},
    )
    grids, backproject = [], petlab.operators.model._backproject_every_line
    monkeypatch.setattr(petlab.reconstruction, "work_ahead", lambda _: ())
    plain = python(scan, **settings)

    def at_once(study):
        assert study.source.prompts
        steps = list(petlab.job.solvers.work_ahead(study))
        assert len(steps) == 4
        return steps

    def counted(model, projector):
        grids.append(projector.grid)
        return backproject(model, projector)

    monkeypatch.setattr(petlab.reconstruction, "work_ahead", at_once)
    monkeypatch.setattr(petlab.operators.model, "_backproject_every_line", counted)
    np.testing.assert_array_equal(python(scan, **settings).array, plain.array)
    assert grids.count(RING.grid(5.0)) == made


def test_without_tof_a_cut_map_is_named_and_left():
    lines = lines_of(RING, tof=False)
    with pytest.warns(PetlabWarning, match="truncated.*without time of flight"):
        image = python(scan_of(lines, 3 * counts_of(lines)), attenuation=map_of(cut_mm=68), **SETTINGS)
    assert trunk_and_arm(image)[1] < 0.8 * 3


@pytest.mark.parametrize("shift", [(0, 0), (4, -4)])
def test_a_whole_map_in_its_place_is_left_as_it_is(shift, rng):
    scan, mu = scan_of(LINES, rng.poisson(counts_of(LINES))), map_of(shift=shift)
    model = petlab.Corrections(scan, attenuation=mu).model(RING.grid(5.0))
    *_, plain = petlab.osem(model, subsets=4, iterations=4)
    np.testing.assert_array_equal(python(scan, attenuation=mu, **SETTINGS).array, plain)


def test_frames_share_the_map_that_the_whole_scan_completes():
    """The arms are empty in the first frame."""
    early = 3 * chords(LINES, 60, tof=True) * np.exp(-WATER * sum(chords(LINES, *part) for part in BODY))
    scan = scan_of(LINES, [early, counts_of(LINES), counts_of(LINES)], 3.0, attenuation=map_of(cut_mm=68))
    with pytest.warns(PetlabWarning, match="was completed"):
        first, _ = python(scan, frames=[1, 2], **SETTINGS)
    assert trunk_and_arm(first)[0] == pytest.approx(1, abs=0.03)


@pytest.mark.parametrize(("position", "shift"), [("HFS", (0, 16)), ("FFS", (-14, 0)), ("HFP", (9, -12))])
def test_a_shifted_map_is_reported_with_the_offset_that_mends_it(position, shift):
    parts = [(50, (0, 0)), (16, (-68, 0)), (16, (68, 0))]
    scan = scan_of(LINES, counts_of(LINES, parts), patient=PatientFrame(position))
    with pytest.warns(PetlabWarning, match="is shifted") as caught:
        wrong = python(scan, attenuation=map_of(parts, shift), **SETTINGS)
    offset = [float(mm) for mm in re.search(r"--offset=(\S+)\.", str(caught[0].message))[1].split(",")]
    np.testing.assert_allclose(offset, [*shift, 0], atol=2)
    mended = python(scan, attenuation=map_of(parts, shift), offset=offset, **SETTINGS)

    def tilt(image, centre):
        ahead = 30 * np.array(shift) / np.hypot(*shift)
        return abs(level(image, 15, centre + ahead) / level(image, 15, centre - ahead) - 1)

    assert tilt(mended, np.array(shift)) < 0.05 < 0.1 < tilt(wrong, np.zeros(2))


def test_a_source_in_the_air_is_no_missing_body(rng):
    counts = counts_of(LINES, BODY[:1]) + 300 * chords(LINES, 2, (0, -90), tof=True) * np.exp(
        -WATER * chords(LINES, 60)
    )
    image = python(scan_of(LINES, rng.poisson(counts), attenuation=map_of(BODY[:1])), **SETTINGS)
    assert "completed" not in image.record["applied"]["attenuation"]


def test_mlaa_finds_a_bed_that_it_was_not_given():
    grid = Grid((110, 110), 2.0)
    x, y = grid.mesh_mm()
    bed = 0.004 * (abs(x) < 70) * (abs(y - 66) < 10)
    paths = petlab.LineProjector(*(end[:, :2] for end in LINES.ends_mm()), grid).forward(bed)
    scan = scan_of(LINES, counts_of(LINES, [(54, (0, 0))], paths))
    found = python(scan, algorithm="mlaa", **SETTINGS)
    unaware = python(scan, attenuation=map_of([(54, (0, 0))]), **SETTINGS)
    assert abs(level(found, 40) / 3 - 1) < 0.03 < 0.04 < abs(level(unaware, 40) / 3 - 1)
    assert level(found.companions["attenuation"], 10, (0, 68)) > 0.001


LONG = Scanner.cylinder(128, 16, radius_mm=160, fov_mm=220, ring_pitch_mm=4, tof_fwhm_ps=400)


@cache
def sparse_cylinder():
    """A long cylinder of activity 1, with twice as many randoms as trues."""
    lines, rng = lines_of(LONG, tof=False), np.random.default_rng(1)
    lengths, timing = chords(lines, 80), LONG.tof
    trues = lines[np.repeat(np.arange(len(lines)), rng.poisson(lengths * 2e5 / lengths.sum()))]
    along_mm = (rng.random(len(trues)) - 0.5) * chords(trues, 80) + rng.normal(0, timing.sigma_mm, len(trues))
    bins = np.round(along_mm / timing.bin_mm + (timing.n_bins - 1) / 2).clip(0, timing.n_bins - 1).astype(int)
    randoms = lines[rng.integers(len(lines), size=400_000)]
    events = Events.concatenate(
        [
            replace(trues, tof_bin=bins),
            replace(randoms, tof_bin=rng.integers(timing.n_bins, size=len(randoms))),
        ]
    )
    known = {"randoms": petlab.corrections.PairFactors(LONG, (len(randoms) / len(lines)) ** 0.5)}
    return petlab.Scan(scanner=LONG, duration_s=2e5 / lengths.sum(), stream=lambda: [events]), known


@pytest.mark.parametrize(
    "solver", [{}, {"algorithm": "kem", "guide": disc(80), "kernel_distance_voxels": 0.2}]
)
def test_the_end_planes_keep_their_activity(solver):
    scan, known = sparse_cylinder()
    settings = {"subsets": 32, "iterations": 2, "voxel_mm": 2.0, "filter_mm": 0, **known}

    def ends(image):
        x, y, _ = image.grid.mesh_mm()
        return image.array[np.hypot(x, y)[..., 0] < 70][:, [0, 1, 2, -3, -2, -1]].mean()

    assert ends(python(scan, **settings, **solver)) == pytest.approx(1, abs=0.12)
    assert solver or ends(python(scan, algorithm=petlab.osem, **settings)) < 0.7


@pytest.mark.covers("preset", "--preset")
def test_the_clinical_preset_models_the_resolution_and_filters_by_the_counts(rng):
    def noise(image):
        x, y = image.grid.mesh_mm()
        inside = image.array[np.hypot(x, y) < 45]
        return inside.std() / inside.mean()

    poor, rich = (
        scan_of(LINES, rng.poisson(dose * counts_of(LINES, BODY[:1])), attenuation=map_of(BODY[:1]))
        for dose in (0.1, 3)
    )
    image, chosen = both(poor, preset="clinical"), python(poor, preset="clinical").record["settings"]
    by_hand = {name: chosen[name] for name in ("iterations", "subsets", "filter_mm")} | {
        "psf_mm": chosen["psf_mm"][0]
    }
    np.testing.assert_allclose(python(poor, **by_hand).array, image.array, rtol=1e-5)
    assert chosen["psf_mm"][0] > 0
    assert noise(image) < 0.25 < noise(python(poor))
    assert python(rich, preset="clinical").record["settings"]["filter_mm"] < chosen["filter_mm"]
    assert python(poor, preset="clinical", filter_mm=0).record["settings"]["filter_mm"] == 0
    with pytest.raises(PetlabError, match="Unknown preset"):
        python(poor, preset="research")


def test_a_light_bed_is_taken_for_what_it_is():
    paths, bed = 0.003 * chords(LINES, 25, (0, 80)), disc(25, (0, 80), 0.003, "a.u.", ndim=2)
    scan = scan_of(LINES, counts_of(LINES, [(54, (0, 0))], paths), attenuation=map_of([(54, (0, 0))]))
    assert level(both(scan, hardware=[bed], **SETTINGS), 40) == pytest.approx(3, rel=0.005)
    assert level(python(scan, **SETTINGS), 40) < 2.97
    with pytest.warns(PetlabWarning, match="light bed in 1/cm or metal"):
        per_cm = python(scan, hardware=Image(10 * bed.array, bed.grid), **SETTINGS)
    assert level(per_cm, 40) == pytest.approx(3, rel=0.005)


def test_a_short_body_is_not_taken_for_a_truncated_one(rng):
    """Its blur and its scatter go on past its ends, where the map rightly has air."""
    scanner = Scanner.cylinder(64, 12, radius_mm=160, fov_mm=220, ring_pitch_mm=14, tof_fwhm_ps=400)
    body = petlab.simulation.phantom("cylinder", Grid((40, 40, 20), 4.0), diameter_mm=150, length_mm=60)
    scan = petlab.simulation.monte_carlo(body, scanner, 10.0, prompts=8e4, rng=rng, progress=False).scan
    assert python(scan, scatter=False, iterations=1).record["settings"]["map_missing"] == 0


def test_reversed_tof_is_not_blamed_on_the_map(rng):
    parts = [(35, (45, 0)), (25, (-20, 55))]
    backwards = replace(LINES, tof_bin=RING.tof.n_bins - 1 - LINES.tof_bin)
    scan = scan_of(backwards, rng.poisson(counts_of(LINES, parts)), attenuation=map_of(parts))
    with pytest.warns(PetlabWarning) as caught:
        image = python(scan, **SETTINGS)
    assert "seems reversed" in str(caught[0].message)
    assert "completed" not in image.record["applied"]["attenuation"]


def test_frames_share_the_presets_filter_of_the_longest(rng):
    counts = [rng.poisson(0.03 * counts_of(LINES, BODY[:1])) for _ in range(4)]
    scan = scan_of(LINES, counts, 4.0, attenuation=map_of(BODY[:1]))
    short, long = python(scan, frames=[1, 3], preset="clinical")
    alone = [
        python(scan.frame(*times), preset="clinical").record["settings"]["filter_mm"]
        for times in ((0, 1), (1, 4))
    ]
    assert alone[0] > alone[1] == long.record["settings"]["filter_mm"]
    np.testing.assert_allclose(
        short.array, python(scan, frames=[1, 3], preset="clinical", filter_mm=alone[1])[0].array
    )
