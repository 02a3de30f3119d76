from dataclasses import replace

import numpy as np
import pytest
from ge_files import FIRST_MS, SIGNA, SMALL, coincidences, discovery_mi, list_file, marker, records, write

import petlab
from petlab.io.ge import list_mode
from petlab.io.ge.description import describe
from petlab.io.ge.export import open_export

EVENT = coincidences([[40, 1, 10, 2, 3]])


@pytest.fixture
def opened(tmp_path):
    def open_list(data, machine=SMALL, seconds=2, singles=(), **changes):
        return open_export(write(tmp_path / "list", list_file(data, machine, seconds, singles), **changes))

    return open_list


def test_the_published_test_vectors(opened, ge_bins):
    data = bytes.fromhex("01009f100000 05ec0a4b8e11 0532036e1e41 8503ac252b05")
    events = opened(data, SIGNA, seconds=0.001).events()
    assert np.transpose(ge_bins(events)).tolist() == [
        [73, 279, 184, 10],
        [14, 1645, 222, 5],
        [197, 87, 272, 12],
    ]
    assert np.transpose(events.crystals).tolist() == [[70, 300], [440, 260], [150, 20]]
    assert events.time_s.tolist() == [0, 0, 0]


def test_the_signa_has_45_segments_and_1981_planes_of_which_44_are_merged(opened):
    layout = petlab.SinogramLayout(opened(records([]), SIGNA).scanner)
    assert layout.shape == (27, 224, 1981, 357)
    assert len(set(layout.segment_of_plane)) == 45
    assert np.bincount(layout.pairs_per_plane).tolist() == [0, 1981 - 44, 44]


def test_each_tof_bin_of_the_signa_takes_13_time_differences(opened, ge_bins):
    events = opened(records([[300, 10, 70, 14, dt] for dt in range(-175, 176)]), SIGNA).events()
    np.testing.assert_array_equal(ge_bins(events)[3], np.repeat(np.arange(27), 13))


@pytest.mark.parametrize(
    "machine", [SMALL, SIGNA, *map(discovery_mi, (3, 4, 5, 6))], ids=lambda m: f"{m.rings} rings"
)
def test_events_get_their_bins_and_their_place_in_space(opened, rng, ge_bins, machine):
    rows = machine.random_rows(rng, 4000)
    events = opened(records(rows), machine).events()
    shape = (machine.tof_bins, machine.crystals // 2, machine.planes, machine.radial)
    assert petlab.SinogramLayout(events.scanner).shape == shape
    np.testing.assert_array_equal(ge_bins(events), machine.bins(rows))

    def point(start, end, beyond_middle_mm):
        return (start + end) / 2 + beyond_middle_mm[:, None] * (end - start) / np.linalg.norm(
            end - start, axis=1
        )[:, None]

    high, low = machine.xyz(rows[:, 0], rows[:, 1]), machine.xyz(rows[:, 2], rows[:, 3])
    expected = point(low, high, rows[:, 4] * machine.unit_ns * 149.896229)
    ours = point(*events.ends_mm(), events.scanner.tof.centres_mm[events.tof_bin])
    np.testing.assert_allclose(ours, expected, atol=1e-3)


def test_flags_and_the_order_of_the_two_ends_do_not_matter(opened, rows, ge_bins):
    exchanged = rows[:, [2, 3, 0, 1, 4]] * [1, 1, 1, 1, -1]
    data = marker(FIRST_MS) + coincidences(exchanged, flags=15) + marker(FIRST_MS + 2000)
    np.testing.assert_array_equal(ge_bins(opened(data).events()), SMALL.bins(rows))


@pytest.mark.parametrize(("stride", "mode"), [(8, [805]), (16, [803]), (8, None), (16, None)])
def test_longer_records_are_read_with_a_warning(opened, rows, ge_bins, stride, mode):
    scan = opened(records(rows, stride=stride), coinOutputMode=mode)
    np.testing.assert_array_equal(ge_bins(scan.events()), SMALL.bins(rows))
    assert f"{stride}-byte records" in scan.warnings[0]


def test_a_wrong_record_size_in_the_header_is_refused(opened, rows):
    with pytest.raises(petlab.PetlabError, match="damaged"):
        opened(records(rows[:2999], stride=8) + bytes(48), coinOutputMode=[802]).events()


@pytest.mark.parametrize("first_ms", [FIRST_MS, 65_530, 2**32 - 5])
@pytest.mark.parametrize("at_once", [2, 2**20])
def test_events_take_the_time_of_the_marker_before_them(opened, monkeypatch, first_ms, at_once):
    monkeypatch.setattr(list_mode, "_RECORDS_AT_ONCE", at_once)
    trigger, table = bytes.fromhex("1100ffffffff"), bytes.fromhex("190012345678")
    data = EVENT + marker(first_ms) + EVENT + marker(first_ms + 7) + trigger + EVENT + table + EVENT
    scan = opened(data + marker(first_ms + 1999) + EVENT * 3 + bytes(20), firstTmAbsTimeStamp=[first_ms])
    np.testing.assert_allclose(scan.events().time_s, [0, 0.007, 0.007, 1.999, 1.999, 1.999])
    assert (scan.duration_s, scan.warnings) == (2, ())
    assert scan.details["odd_records"] == {"before the start": 1}


def test_a_later_bed_position_keeps_its_place_in_the_scan(opened, rows):
    scan = opened(records(rows), singles=np.ones((2, 6, 64)), frameStartTime=[1_600_000_120])
    assert (scan.start_s, scan.events().time_s[0], scan.singles.edges_s.tolist()) == (
        120,
        120,
        [120, 121, 122],
    )
    assert scan.frame(121, 122).prompts == len(rows) // 2


def test_a_list_that_ends_early_has_the_duration_of_its_events(opened, rows):
    scan = opened(records(rows), seconds=60)
    assert scan.duration_s == 2
    assert "truncated" in scan.warnings[0]


def test_a_start_that_is_not_among_the_markers_is_not_believed(opened, rows):
    scan = opened(records(rows), firstTmAbsTimeStamp=[0])
    assert (scan.duration_s, scan.prompts) == (2, len(rows))
    assert "starts at 0 ms" in scan.warnings[0]


@pytest.mark.parametrize(
    ("data", "cause"),
    [(b"", "empty"), (EVENT * 9, "no time markers"), (records([]) + EVENT[:4], "truncated")],
)
def test_an_unusable_list_is_refused(opened, data, cause):
    with pytest.raises(petlab.PetlabError, match=f"list .*{cause}"):
        opened(data)


@pytest.mark.parametrize(
    "record", [coincidences([[64, 1, 3, 1, 0]]), coincidences([[40, 6, 3, 1, 0]]), marker(10**9)]
)
def test_a_few_damaged_records_are_counted_and_many_are_refused(opened, rows, record):
    data = records(rows)
    scan = opened(data[:600] + record + data[600:])
    assert (scan.prompts, scan.events().time_s.max()) == (len(rows), np.float32(1.9))
    assert "damaged" in scan.warnings[0]
    assert scan.details["odd_records"] == {"damaged": 1}
    with pytest.raises(petlab.PetlabError, match="crystals or times"):
        opened(data[:600] + record * 50 + data[600:]).events()


def test_an_asymmetric_window_is_cut_to_the_part_that_all_lines_share(opened, rng):
    machine = replace(SMALL, neg=31)
    rows = machine.random_rows(rng, 2000)
    scan = opened(records(rows), machine, singles=np.ones((2, 6, 64)))
    shared = rows[abs(rows[:, 4]) <= 31]
    np.testing.assert_array_equal(abs(scan.events().tof_bin - 31), abs(shared[:, 4]))
    assert scan.singles.window_ps == 63 * 20
    assert scan.details["odd_records"] == {"outside the sinogram": len(rows) - len(shared)}
    assert "-31 to +52" in scan.warnings[0]


def test_an_unknown_scanner_without_a_timing_resolution_has_no_tof(opened, rows):
    scan = opened(records(rows), timingResolutionInPico=[0.0], singles=np.ones((2, 6, 64)))
    assert (scan.scanner.tof, scan.prompts, scan.singles.window_ps) == (None, len(rows), 105 * 20)
    assert "no timing resolution" in scan.warnings[0]


def test_what_a_discovery_mi_header_leaves_out_is_assumed_and_recorded(opened):
    left_out = (
        "interCrystalPitch",
        "axialBlockGap",
        "transAxialFOV",
        "extraRsForTFOV",
        "timingResolutionInPico",
    )
    whole = opened(records([]), discovery_mi(4)).scanner
    scan = opened(records([]), discovery_mi(4), interBlockPitch=None, **dict.fromkeys(left_out))
    assert set(left_out) < set(scan.details["assumed"])
    assert (scan.scanner.n_radial, whole.tof.fwhm_ps, scan.scanner.tof.fwhm_ps) == (415, 375.4, 385)
    np.testing.assert_allclose(scan.scanner.crystal_xy_mm, whole.crystal_xy_mm, atol=1e-3)
    np.testing.assert_allclose(np.diff(scan.scanner.ring_z_mm)[7:9], [5.31556, 8.11556], atol=1e-4)


def test_header_values_may_be_scalars_of_any_type(opened, rows):
    changes = {
        "manufacturer": "GE Medical Systems",
        "scannerDesc": np.bytes_(b"Test bench\0old"),
        "majorVersion": 9.0,
    }
    assert opened(records(rows), **changes).scanner == opened(records(rows)).scanner


def test_singles_come_in_order_and_a_partial_last_sample_is_not_used(opened, rng):
    singles = rng.integers(1000, size=(12, 6, 64))
    scan = opened(records([], 11) + EVENT, seconds=11, singles=singles)
    assert scan.duration_s == 11.001
    np.testing.assert_array_equal(scan.singles.counts, singles[:11])
    np.testing.assert_array_equal(scan.singles.edges_s, np.arange(12))


def test_compressed_list_mode_gives_its_header_and_singles_and_names_the_command(opened, tmp_path, rng):
    scan = opened(rng.bytes(1001), singles=np.ones((2, 6, 64)), isListCompressed=[1])
    assert (scan.duration_s, scan.singles.counts.sum()) == (2, 768)
    assert describe(tmp_path)["prompts"] is None
    with pytest.raises(petlab.PetlabError, match=r"list is compressed.*unglepl"):
        scan.events()
