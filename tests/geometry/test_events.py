import numpy as np
import pytest

from petlab import Events, PetlabError, Scanner, SinogramLayout

SCANNER = Scanner.cylinder(32, 4, tof_fwhm_ps=800)


def some_events(rng, n=500):
    highs = (SCANNER.n_views, SCANNER.n_radial, 4, 4, SCANNER.tof.n_bins)
    return Events(SCANNER, *(rng.integers(high, size=n) for high in highs))


def test_either_order_of_the_crystals_gives_the_same_event(rng):
    events = some_events(rng)
    a, b = events.crystals
    reversed_bins = SCANNER.tof.n_bins - 1 - events.tof_bin
    for again in (
        Events.from_crystals(SCANNER, a, events.ring_a, b, events.ring_b, events.tof_bin),
        Events.from_crystals(SCANNER, b, events.ring_b, a, events.ring_a, reversed_bins),
    ):
        for column in ("view", "radial", "ring_a", "ring_b", "tof_bin"):
            np.testing.assert_array_equal(getattr(again, column), getattr(events, column))


def test_pairs_outside_the_field_of_view_are_left_out():
    assert len(Events.from_crystals(SCANNER, [0, 0, 3], [0, 0, 0], [16, 1, 3], [0, 0, 0])) == 1


def test_histogram_counts_each_event_in_its_bin(rng):
    events, layout = some_events(rng), SinogramLayout(SCANNER, span=3, max_ring_difference=1)
    expected = np.zeros(layout.shape)
    for t, v, a, b, u in zip(
        events.tof_bin, events.view, events.ring_a, events.ring_b, events.radial, strict=True
    ):
        if abs(a - b) <= 1:
            expected[t, v, a + b, u] += 1
    np.testing.assert_array_equal(events.histogram(layout), expected)
    np.testing.assert_array_equal(events.histogram(layout.without_tof()), expected.sum(axis=0))
    np.testing.assert_array_equal(
        events.lookup(expected, layout) > 0, abs(events.ring_a - events.ring_b) <= 1
    )


def test_a_sinogram_can_be_listed_as_events(rng):
    counts = rng.poisson(0.3, SinogramLayout(SCANNER).shape)
    np.testing.assert_array_equal(Events.from_sinogram(counts, SCANNER).histogram(SCANNER), counts)


@pytest.mark.parametrize("view", [[16], [-1], [0.5], [65536], [0, 1]])
def test_indices_that_a_kernel_must_not_see_are_refused(view):
    with pytest.raises(PetlabError):
        Events(SCANNER, view, [0], [0], [0])
