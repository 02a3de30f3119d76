from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from moving_scans import breaths, moving_sphere

from petlab import PatientFrame, PetlabError, PetlabWarning
from petlab.motion import Trace, find_breathing, gate

TIME_S = np.linspace(0, 40, 4001)
COSINE = Trace(TIME_S, -np.cos(2 * np.pi * TIME_S / 4))


@pytest.fixture(scope="module")
def scan():
    return moving_sphere([0, 0, -20], np.random.default_rng(0))


def test_a_cosine_dwells_in_gates_of_equal_width_by_the_arcsine_law():
    gating = gate(COSINE, 5, equal="width")
    np.testing.assert_allclose(
        gating.fractions, np.diff(np.arcsin(np.linspace(-1, 1, 6))) / np.pi, atol=0.006
    )
    assert gating.at([0, 1, 2, 3.05]).tolist() == [0, 2, 4, 2]


def test_phase_tells_breathing_in_from_out():
    gating = gate(COSINE, 4, by="phase", equal="width")
    assert gating.at([0.5, 1.5, 2.5, 3.5, 22.5, 39.5]).tolist() == [2, 3, 0, 1, 0, 1]
    assert COSINE.inhaling([1, 3]).tolist() == [True, False]


@settings(max_examples=25, derandomize=True, deadline=None)
@given(st.integers(0, 999), st.integers(1, 12), st.floats(0.01, 1e4), st.floats(-1e3, 1e3))
def test_equal_counts_share_the_time_in_order_whatever_the_unit(seed, gates, gain, offset):
    amplitude = np.random.default_rng(seed).normal(size=60).clip(0)  # at rest for half of the time
    gating = gate(Trace(np.arange(60) / 2, gain * amplitude + offset), gates)
    np.testing.assert_allclose(gating.fractions, 1 / gates, atol=1e-3)
    assert (np.diff(gating.amplitudes) > -1e-9).all()


def test_gates_of_a_fading_scan_have_equal_counts_and_their_share_of_the_decays(scan, rng):
    events = scan.events()
    events = events[rng.random(len(events)) < 0.5 ** (events.time_s / 8)]
    fading = replace(scan, stream=lambda: [events], half_life_s=8.0)
    gating = gate(Trace([0, 20], [0, 1]), 4, fading)
    parts = gating.split(fading)
    assert sum(part.prompts for part in parts) == len(events)
    np.testing.assert_allclose([part.prompts / len(events) for part in parts], 0.25, atol=0.002)
    np.testing.assert_allclose([part.kept_fraction for part in parts], 0.25, atol=0.006)
    assert gating.fractions[-1] > 3 * gating.fractions[0]


def test_an_empty_gate_is_named_and_left_out():
    step = Trace([0, 5, 5.001, 10], [0, 0.1, 0.9, 1])
    with pytest.warns(PetlabWarning, match=r"2 would be empty \(counting from 0: 1, 2\).*fewer gates"):
        gating = gate(step, 4, equal="width")
    assert (gating.fractions.tolist(), gating.at([2, 8]).tolist()) == ([0.5, 0.5], [0, 1])


def test_a_trace_must_cover_the_scan(scan):
    with pytest.raises(PetlabError, match=r"0 to 20 s, but the trace covers only 0 to 12 s.*shorter"):
        gate(breaths(12), 4, scan)
    assert len(gate(breaths(19.95), 4, scan)) == len(gate(breaths(12), 4, scan.frame(2, 12))) == 4
    with pytest.warns(PetlabWarning, match="no samples in the trace for 5"):
        gate(Trace(*np.delete([TIME_S, COSINE.amplitude], slice(500, 1000), axis=1)), 4, scan)


def test_what_cannot_be_gated(scan):
    for arguments, options, message in [
        ((COSINE, 0), {}, "from 1 to 64"),
        ((COSINE, 4), {"by": "depth"}, "amplitude or phase"),
        ((Trace([0, 9], [2, 2]), 4), {}, "never changes"),
        ((Trace([0, 9], [0, 2]), 4), {"by": "phase"}, "two peaks"),
        ((COSINE, 4, replace(scan, stream=lambda: [replace(scan.events(), time_s=None)])), {}, "no times"),
        ((COSINE, 4, replace(scan, stream=lambda: [scan.events()[:0]])), {}, "no counts"),
    ]:
        with pytest.raises(PetlabError, match=message):
            gate(*arguments, **options)
    with pytest.raises(PetlabError, match="too short"):
        find_breathing(scan.frame(0, 3))


@pytest.mark.parametrize(("position", "sign"), [("HFS", 1), ("FFS", -1)])
def test_the_signal_in_the_events_grows_towards_the_feet(scan, position, sign):
    found = find_breathing(replace(scan, patient=PatientFrame(position)))
    assert sign * np.corrcoef(found.amplitude, breaths().at(found.time_s))[0, 1] > 0.9


def test_the_signal_needs_neither_tof_nor_axial_motion(rng):
    sideways = moving_sphere([20, 10, 0], rng)
    found = find_breathing(replace(sideways, stream=lambda: [replace(sideways.events(), tof_bin=None)]))
    assert abs(np.corrcoef(found.amplitude, breaths().at(found.time_s))[0, 1]) > 0.9


def test_no_breathing_is_found_in_still_scans_nor_in_one_shift(rng):
    assert not any(
        find_breathing(moving_sphere([0, 0, 0], rng, decays)) for decays in [10, 5_000, *[100_000] * 6]
    )
    assert find_breathing(moving_sphere([0, 0, -20], rng, trace=Trace([0, 9, 9.5, 20], [0, 0, 1, 1]))) is None


def test_gates_made_without_the_scan_take_their_shares_from_its_time(scan):
    parts = gate(Trace([0, 30], [0, 1]), 2).split(scan)
    assert [part.kept_fraction for part in parts] == pytest.approx([0.75, 0.25], abs=1e-3)
    with pytest.raises(PetlabError, match="cover 0 to 12 s, but the scan runs from 0 to 20"):
        gate(Trace([0, 12], [0, 1]), 2).split(scan)
