import copy
import pickle
from dataclasses import replace

import numpy as np
import pytest
from scans import SCANNER

import petlab
from petlab import EventProjector, Events, PetlabError
from petlab.base import errors as memory
from petlab.operators import events as sorting


@pytest.fixture
def pieces(rng):
    sizes = (SCANNER.n_views, SCANNER.n_radial, SCANNER.n_rings, SCANNER.n_rings)
    events = Events(SCANNER, *(rng.integers(size, size=9000) for size in sizes), counts=np.arange(9000))
    return [events[:4000], events[:0], events[4000:]]


@pytest.mark.parametrize("most_held", [10, 10**6])
def test_sorting_keeps_every_event_and_makes_the_usual_subsets_slices(pieces, most_held, monkeypatch):
    monkeypatch.setattr(sorting, "MOST_HELD", most_held)
    events, given = sorting.sorted_events(lambda: pieces), Events.concatenate(pieces)
    back = events[np.argsort(events.counts)]
    for name in ("view", "radial", "ring_a", "ring_b"):
        np.testing.assert_array_equal(getattr(back, name), getattr(given, name))
    part, _ = EventProjector(events).subset(3, SCANNER.n_views // 8)
    assert np.shares_memory(part.events.ring_a, events.ring_a)
    assert len(part.events) == np.sum(given.view % (SCANNER.n_views // 8) == 3)


def test_a_list_that_changes_or_cannot_fit_is_refused(pieces, monkeypatch):
    monkeypatch.setattr(sorting, "MOST_HELD", 10)
    readings = iter([pieces[:1], pieces])
    with pytest.raises(PetlabError, match="changed while"):
        sorting.sorted_events(lambda: next(readings))
    monkeypatch.setattr(memory, "available_bytes", lambda: 1e5)
    with pytest.raises(PetlabError, match="9,000 events would need"):
        sorting.sorted_events(lambda: pieces)


def test_a_short_list_that_is_held_is_read_once_but_a_long_one_or_a_copy_again(pieces, monkeypatch):
    reads, whole = [], Events.concatenate(pieces)
    scan = petlab.Scan(scanner=SCANNER, duration_s=1.0, stream=lambda: reads.append(1) or pieces).holding()
    next(iter(scan.stream()))  # a part is not the whole
    for _ in range(3):
        np.testing.assert_array_equal(scan.events().radial, whole.radial)
    assert len(reads) == 2
    copy.deepcopy(scan).events()
    assert len(reads) == 3
    monkeypatch.setattr("petlab.data.scan.MOST_HELD", len(whole))
    long = copy.deepcopy(scan)
    assert [len(long.events()) for _ in range(2)] == [len(whole)] * 2
    assert len(reads) == 5


def test_dense_counts_without_tof_take_the_sinogram_path_to_the_same_image(pieces, monkeypatch):
    events = replace(Events.concatenate(pieces), counts=None)
    scan = petlab.Scan(scanner=SCANNER, duration_s=1.0, stream=lambda: [events])
    listed = petlab.reconstruct(scan, voxel_mm=12, iterations=3)
    monkeypatch.setattr(petlab.job.defaults, "DENSE_EVENTS_PER_LINE", 0.001)
    monkeypatch.setattr(petlab.Corrections, "model", None)
    dense = petlab.reconstruct(scan, voxel_mm=12, iterations=3)
    np.testing.assert_allclose(dense.array, listed.array, atol=1e-4 * listed.array.max())


@pytest.mark.parametrize(
    "index",
    [np.s_[:], np.s_[1234:5000], np.s_[7::13], np.s_[-50:], np.s_[90:10], np.s_[::-3], 17, [5, 3, 8000]],
)
def test_sorted_events_hold_no_lines_and_yet_are_indexed_like_any(pieces, index, monkeypatch):
    monkeypatch.setattr(sorting, "_AT_ONCE", 100)
    events, given = sorting.sorted_events(lambda: pieces), Events.concatenate(pieces)
    expected = given[events.counts.astype(int)][index]
    for some in (
        events[index],
        replace(events, time_s=None)[index],
        pickle.loads(pickle.dumps(events))[index],
    ):
        for name in ("view", "radial", "ring_a", "ring_b", "counts"):
            np.testing.assert_array_equal(getattr(some, name), getattr(expected, name))
    assert not {"view", "radial"} & vars(events).keys()
    image = np.ones(SCANNER.grid().shape)
    np.testing.assert_allclose(
        *(EventProjector(one).forward(image) for one in (events[index], expected)), 1e-6
    )


def test_a_list_too_long_to_keep_its_factors_gives_the_same_image(pieces, rng, monkeypatch):
    events = replace(Events.concatenate(pieces), counts=None)
    efficiencies = rng.random((SCANNER.n_rings, SCANNER.n_crystals)).round(1)  # some are dead
    given = {
        "scan": petlab.Scan(scanner=SCANNER, duration_s=1.0, stream=lambda: [events]),
        "normalisation": petlab.corrections.PairFactors(SCANNER, efficiencies),
        "randoms": petlab.corrections.PairFactors(SCANNER, 0.1),
        "voxel_mm": 12,
    }
    usual, bare = petlab.reconstruct(**given).array, petlab.reconstruct(**given | {"randoms": False}).array
    monkeypatch.setattr(petlab.job.corrections, "_LEAN_EVENTS", 10)
    assert petlab.Problem.from_scan(**given).terms[0].model.factors.ndim == 0
    assert (
        abs(petlab.reconstruct(**given).array - usual).max()
        < 1e-4 * usual.max()
        < abs(bare - usual).max() / 100
    )
