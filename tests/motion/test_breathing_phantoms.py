import json

import numpy as np
import pytest
from scans import centre_of

import petlab
from petlab import Grid, Image, ParallelBeam, PetlabError, Scanner, motion, simulation
from petlab.cli import main
from petlab.simulation import Lesion, breathe, breathing_trace, phantom

SAW = motion.Trace([0, 2, 4], [0, 20, 0])


def test_the_three_types_of_breathing(rng):
    a, b, c = (breathing_trace(kind, 600, 12, rng=rng).amplitude for kind in "ABC")
    assert {(one.min(), one.max(), len(one)) for one in (a, b, c)} == {(0, 12, 6001)}
    # The means of sin⁶ and sin² are 5/16 and 1/2 of their usual peak.
    assert a.mean() / np.percentile(a, 97) == pytest.approx(5 / 16, abs=0.03)
    assert b.mean() / np.percentile(b, 97) == pytest.approx(1 / 2, abs=0.03)
    troughs = [np.ptp(one[:6000].reshape(-1, 100).min(axis=1)) for one in (a, b, c)]
    assert max(troughs[:2]) < 0.1 < 2 < troughs[2]


def test_the_liver_follows_the_diaphragm_by_another_path_back_and_the_spine_stays():
    grid, lesion = Grid((36, 50, 40), 4.0, (-40, 0, -20)), Lesion((-60, -30, -20), 16, 40)
    thorax = breathe(phantom("thorax", grid, lesions=[lesion]), SAW)
    moved = [thorax.at(time_s).activity for time_s in (0, 1, 2, 3)]
    hot = [Image((image.array - 20_000).clip(0), grid) for image in moved]
    path = np.array([centre_of(image, lesion.centre_mm, 50) for image in hot]) - lesion.centre_mm
    np.testing.assert_allclose(path[:, 2], [0, -10, -20, -10], atol=0.5)
    assert path[2, 1] < path[1, 1] < path[3, 1] < 0
    # Halfway, the paths are 2 × 0.15 × 5 mm apart at the sternum, and 0.64 of that here.
    assert path[3, 1] - path[1, 1] == pytest.approx(0.96, abs=0.1)
    spine = petlab.analysis.sphere(grid, (0, 60, 0), 16) > 0.5
    assert not thorax.motion.warp(20).displacement_mm[2, spine].any()


def test_the_deepest_breath_does_not_fold():
    thorax = breathe(phantom("thorax", Grid((176, 200), 2.0), plane="coronal"), motion.Trace([0, 1], [0, 40]))
    assert thorax.motion.warp(40).jacobian().min() > 0.5
    with pytest.raises(PetlabError, match="at most 40 mm"):
        breathe(thorax.phantom, motion.Trace([0, 1], [800, 4000]))
    with pytest.raises(PetlabError, match="coronal"):
        breathe(phantom("thorax", Grid((8, 8), 40.0)), SAW)


def test_gates_have_their_own_duration_position_blur_and_attenuation():
    grid = Grid((21, 81), 1.0)
    point = breathe(phantom("points", grid, plane="coronal", positions_mm=[(0, 0, 0)], diameter_mm=4), SAW)
    gating = motion.gate(SAW, 2)
    feet_mm = grid.coordinates_mm()[1]
    for gate, middle_mm in zip(point.gates(gating), (5, 15), strict=True):
        profile = gate.activity.array.sum(axis=0)
        assert np.average(feet_mm, weights=profile) == pytest.approx(middle_mm, abs=0.05)
        # An even spread over 10 mm, and the disc's own variance.
        assert np.cov(feet_mm, aweights=profile, ddof=0) == pytest.approx(100 / 12 + 1, abs=0.3)

    slab = breathe(phantom("cylinder", grid, plane="coronal", length_mm=20), SAW)
    gating = motion.gate(motion.Trace([0, 3, 4], [0, 1, 2]), 2, equal="width")
    gates = simulation.acquire_gated(slab, gating, ParallelBeam(2, 81, 1.0), counts=1e4, randoms_fraction=0.2)
    assert sum(gate.counts.sum() for gate in gates) == pytest.approx(1e4)
    assert gates[0].scale == pytest.approx(3 * gates[1].scale)
    centres_mm = [np.average(feet_mm, weights=-np.log(gate.attenuation[1])) for gate in gates]
    np.testing.assert_allclose(centres_mm, [35 / 3, 5], atol=0.1)


def test_photons_leave_from_where_the_source_is_at_their_time(rng):
    point = breathe(phantom("points", Grid((8, 8, 60), 1.0), positions_mm=[(0, 0, 0)]), SAW)
    scanner = Scanner.cylinder(64, 100, radius_mm=80, ring_pitch_mm=2)
    made = simulation.monte_carlo(point, scanner, 4.0, prompts=2e4, rng=rng)
    events = made.events
    z_mm = sum(end[:, 2] for end in events.ends_mm()) / 2
    assert np.std(z_mm + SAW.at(events.time_s)) < 1.5
    assert abs(np.mean(z_mm + SAW.at(events.time_s))) < 0.1
    assert (np.diff(events.time_s) > -1e-6).all()
    np.testing.assert_allclose(made.singles.counts.sum(axis=(1, 2)) / made.counts["singles"], 0.25, rtol=0.03)
    with pytest.raises(PetlabError, match="covers only 0 to 4 s"):
        simulation.monte_carlo(point, scanner, 9.0, rng=rng)


def test_the_command_writes_a_breathing_scan_and_its_trace(tmp_path, capsys):
    grid = Grid((6, 6, 6), 5.0)
    Image(np.ones(grid.shape), grid).save(tmp_path / "cube.nii")
    words = [
        "simulate",
        "-o",
        str(tmp_path / "out"),
        "--activity",
        str(tmp_path / "cube.nii"),
        "--prompts",
        "3e4",
    ]
    assert main([*words, "--breathing-mm", "15"]) == 1
    assert main([*words, "--breathing", "A", "--breathing-mm", "15", "--seconds", "8"]) == 0
    assert "--algorithm mcir --trace" in capsys.readouterr().out
    assert json.loads((tmp_path / "out/truth/truth.json").read_text())["breathing_mm"] == 15
    trace, found = (
        motion.read_trace(tmp_path / "out/trace.csv"),
        motion.find_breathing(petlab.open_scan(tmp_path / "out")),
    )
    assert np.corrcoef(found.amplitude, trace.at(found.time_s))[0, 1] > 0.95
