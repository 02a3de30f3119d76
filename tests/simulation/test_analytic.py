import numpy as np
import pytest

from petlab import Grid, Image, ParallelBeam, PetlabError, Scanner, SinogramLayout, TimeOfFlight
from petlab.simulation import acquire, crystal_efficiencies, phantom

DISC = phantom("cylinder", Grid((128, 128), 2.0))


def test_a_disc_gives_its_attenuated_chords():
    beam = ParallelBeam(6, 41, 4.0)
    scan = acquire(DISC, beam, scale=2.0)
    chord = 2 * np.sqrt(100**2 - beam.radial_mm**2)
    expected = 2.0 * 5000 * chord * np.exp(-0.0096 * chord)
    np.testing.assert_allclose(scan.counts, np.broadcast_to(expected, (6, 41)), rtol=0.005)


def test_the_parts_have_the_totals_asked_for_and_poisson_noise(rng):
    scanner = Scanner.cylinder(192, tof_fwhm_ps=500)
    scan = acquire(DISC, scanner, counts=1e7, scatter_fraction=0.3, randoms_fraction=0.2, rng=rng)
    totals = [part.sum(dtype=float) for part in (scan.trues, scan.scatter, scan.randoms)]
    np.testing.assert_allclose(totals, [5.6e6, 2.4e6, 2e6], rtol=1e-5)
    chi_squared = np.mean((scan.counts - scan.expected) ** 2 / scan.expected)
    assert chi_squared == pytest.approx(1, abs=4 * np.sqrt(2.1 / scan.counts.size))


def test_scatter_follows_the_source_in_tof_and_spreads_beyond_it():
    beam = ParallelBeam(2, 101, 4.0, tof=TimeOfFlight.covering(700, 300))
    source = phantom("points", Grid((128, 128), 2.0), positions_mm=[(0, 80)])
    scatter = acquire(source, beam, scatter_fraction=0.3).scatter[:, 0]
    assert np.average(beam.tof.centres_mm, weights=scatter.sum(axis=1)) == pytest.approx(80, abs=2)
    assert scatter.sum(axis=0)[50 + 22] / scatter.sum(axis=0)[50] == pytest.approx(0.5, abs=0.03)


def test_the_model_on_another_grid_predicts_merged_planes_with_gaps_and_efficiencies(rng):
    scanner = Scanner.cylinder(96, 6, tof_fwhm_ps=800, ring_pitch_mm=8)
    layout = SinogramLayout(scanner, span=3)
    fine = phantom("cylinder", Grid((70, 70, 16), (3, 3, 4)))
    efficiencies = crystal_efficiencies(scanner, 0.2, rng)
    scan = acquire(fine, layout, efficiencies=efficiencies, scatter_fraction=0.3, randoms_fraction=0.1)
    coarse = fine.on(scanner.grid(5.0))
    predicted = scan.model(coarse.grid).expected(coarse.activity)
    assert abs(predicted - scan.counts).sum() < 0.01 * scan.counts.sum()
    np.testing.assert_allclose(scan.attenuation[:, :, scanner.n_radial // 2], np.exp(-1.92), rtol=0.02)


def test_blur_widens_a_point_by_its_fwhm():
    beam = ParallelBeam(1, 101, 1.0)
    point = phantom("points", Grid((101, 101), 1.0), positions_mm=[(0, 0)], diameter_mm=0.5)
    profile = acquire(point, beam, fwhm_mm=8).counts[0]
    assert 2.3548 * np.sqrt(np.average(beam.radial_mm**2, weights=profile)) == pytest.approx(8, rel=0.01)


@pytest.mark.parametrize(
    ("source", "options", "message"),
    [
        (DISC.activity.array, {}, "Wrap an array"),
        (DISC, {"scatter_fraction": 1}, "scatter_fraction"),
        (DISC, {"counts": 0}, "counts must be"),
        (DISC, {"mu": Image(DISC.mu.array * 10, DISC.grid)}, "1/mm"),
        (Image(DISC.activity.array * np.nan, DISC.grid), {}, "finite"),
        (Image(DISC.activity.array * 0, DISC.grid), {}, "zero everywhere"),
    ],
)
def test_bad_input_is_named(source, options, message):
    with pytest.raises(PetlabError, match=message):
        acquire(source, Scanner.cylinder(96), **options)


def test_a_dense_signa_tof_sinogram_is_refused():
    with pytest.raises(PetlabError, match=r"17\.1 GB"):
        acquire(phantom("cylinder", Grid((8, 8, 8), 30.0)), Scanner.signa())
