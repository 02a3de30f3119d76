import dataclasses

import numpy as np
import pytest
from scipy import optimize, sparse

from petlab import EventProjector, Events, Grid, Model, PetlabError, Scanner, SinogramProjector, mlem, osem

RING = Scanner.cylinder(128, radius_mm=150.0)


def last(iterates):
    *_, image = iterates
    return image


def disc(grid, centre=(0, 0), radius=60):
    x, y, *_ = grid.mesh_mm()
    return np.broadcast_to(np.hypot(x - centre[0], y - centre[1]) < radius, grid.shape)


def test_one_step_by_hand():
    # Expected counts are 1, 1, 2; ratios 2, 6, 5; each voxel averages the two that it sees.
    image = next(mlem([[1, 0], [0, 1], [1, 1]], [2, 6, 10], initial=[1, 1]))
    np.testing.assert_allclose(image, [3.5, 5.5])


@pytest.mark.parametrize("wrap", [np.asarray, sparse.csr_array])
def test_mlem_climbs_to_the_maximum_that_a_general_optimiser_finds(wrap, rng):
    matrix, factors, background = rng.random((40, 4)) ** 3, rng.uniform(0.5, 2, 40), rng.uniform(0, 3, 40)
    counts = rng.poisson(factors * (matrix @ [20, 5, 0, 40]) + background)

    def cost(x):
        expected = factors * (matrix @ x) + background
        return np.sum(expected - counts * np.log(expected))

    best = optimize.minimize(cost, np.full(4, 10.0), bounds=[(0, None)] * 4, tol=1e-14)
    model = Model(wrap(matrix), factors, background)
    images = list(mlem(model, counts, iterations=3000))
    np.testing.assert_allclose(images[-1], best.x, atol=0.01)
    likelihoods = [model.log_likelihood(image, counts) for image in images[:100]]
    assert np.diff(likelihoods).min() > -1e-9
    assert likelihoods[3] == pytest.approx(-cost(images[3]))


@pytest.mark.parametrize("subsets", [1, 7])
@pytest.mark.parametrize(("rings", "tof_ps"), [(1, None), (1, 400), (4, None), (4, 400)])
def test_a_list_and_a_sinogram_give_one_image(rings, tof_ps, subsets, rng):
    """An off-centre, attenuating cylinder on a scanner with gaps and a view offset."""
    scanner = Scanner.cylinder(
        96,
        rings,
        radius_mm=150,
        view_offset_deg=11,
        tof_fwhm_ps=tof_ps,
        rings_per_block=min(rings, 2),
        ring_gap_mm=3,
    )
    projector = SinogramProjector(scanner)
    body = disc(projector.grid, (30, -15), 50)
    survival = np.exp(-SinogramProjector(scanner, tof=False).forward(body * 0.0096))
    model = Model(projector, survival * 0.3, background=0.02)
    counts = rng.poisson(model.expected(body))
    events = Events.from_sinogram(counts, scanner)
    events = events[rng.permutation(len(events))]

    from_bins = last(osem(model, counts, subsets=subsets, iterations=3))
    from_list = last(osem(model.for_events(events), subsets=subsets, iterations=3))
    np.testing.assert_allclose(from_list, from_bins, atol=1e-4 * from_bins.max())
    x, y, *_ = projector.grid.mesh_mm()
    assert np.sum(from_list * x) / from_list.sum() == pytest.approx(30, abs=2)
    assert np.sum(from_list * y) / from_list.sum() == pytest.approx(-15, abs=2)


@pytest.mark.parametrize("offset_deg", [15, -15])
def test_a_point_returns_to_its_place_for_either_tilt(offset_deg, rng):
    """The events are traced here, from the documented crystal positions alone."""
    scanner, point = Scanner.cylinder(256, radius_mm=150, view_offset_deg=offset_deg), np.array([60.0, -35.0])
    angle = rng.uniform(0, np.pi, 20_000)
    direction = np.c_[np.cos(angle), np.sin(angle)]
    along = direction @ point
    crystals = []
    for side in (1, -1):
        x, y = (point + direction * (side * np.sqrt(150**2 - point @ point + along**2) - along)[:, None]).T
        crystals.append(np.round((np.degrees(np.arctan2(x, -y)) - offset_deg) / 360 * 256).astype(int) % 256)
    rings = np.zeros(len(angle), int)
    events = Events.from_crystals(scanner, crystals[0], rings, crystals[1], rings)
    image = last(mlem(EventProjector(events), iterations=20))
    centre = [np.sum(image * axis) / image.sum() for axis in scanner.grid().mesh_mm()]
    np.testing.assert_allclose(centre, point, atol=0.5)


@pytest.mark.parametrize("subsets", [12, 10, 11])
def test_each_subset_has_its_own_sensitivity(subsets, rng):
    """The true image is then a fixed point of every update, however uneven the subsets."""
    projector = SinogramProjector(Scanner.cylinder(504, fov_mm=60))
    model = Model(projector, rng.uniform(0.2, 2, (252, 1)))
    truth = rng.uniform(1, 2, projector.image_shape)
    for image in osem(
        model, model.expected(truth), subsets=subsets, iterations=1, initial=truth, each_subset=True
    ):
        np.testing.assert_allclose(image, truth, rtol=1e-5)


def test_dead_detectors_leave_no_pattern():
    scanner = dataclasses.replace(Scanner.cylinder(252, radius_mm=150), gaps=tuple(range(0, 252, 9)))
    live = scanner.is_crystal[scanner.line_crystals].all(axis=-1)
    projector = SinogramProjector(scanner)
    counts = projector.forward(disc(projector.grid)) * live
    inner = disc(projector.grid, radius=45)
    assert last(mlem(Model(projector, live), counts, iterations=20))[inner].std() < 0.02
    assert last(mlem(projector, counts, iterations=20))[inner].std() > 0.04


def test_events_on_a_scanner_with_gaps_leave_those_lines_out_of_the_sensitivity():
    scanner = dataclasses.replace(RING, gaps=(0, 9, 18))
    live = scanner.is_crystal[scanner.line_crystals].all(axis=-1)
    model = Model(EventProjector(Events.from_sinogram(live, scanner)), factors=2.0)
    np.testing.assert_allclose(model.sensitivity, SinogramProjector(scanner).adjoint(2.0 * live), rtol=1e-5)


def test_bins_without_normalisation_are_masked(rng):
    projector = SinogramProjector(RING)
    factors = (abs(RING.radial_mm) < 70) * 1.0
    counts = rng.poisson(projector.forward(disc(projector.grid)) + 1)
    image = last(osem(Model(projector, factors, background=factors), counts, subsets=4, iterations=3))
    assert np.isfinite(image).all()
    assert image[disc(projector.grid, radius=45)].mean() == pytest.approx(1, rel=0.03)


@pytest.mark.parametrize("subsets", [1, 4, 64])
@pytest.mark.parametrize("total", [0, 100, 5000])
def test_few_counts_give_a_finite_image_with_nothing_below_zero(total, subsets, rng):
    projector = SinogramProjector(RING)
    lines = projector.forward(disc(projector.grid)).astype(float)
    counts = rng.multinomial(total, (lines / lines.sum()).ravel()).reshape(lines.shape).astype(np.float32)
    for problem in ((projector, counts), (EventProjector(Events.from_sinogram(counts, RING)), None)):
        image = last(osem(*problem, subsets=subsets, iterations=15))
        assert np.isfinite(image).all()
        assert image.min() >= 0
        assert projector.forward(image).min() >= 0
        assert total or not image.any()


def test_scaling_the_factors_scales_the_image(rng):
    projector = SinogramProjector(RING)
    counts = rng.poisson(projector.forward(disc(projector.grid)) + 20)
    one, other = (last(osem(Model(projector, k, 20), counts, subsets=4, iterations=1)) for k in (1.0, 1000.0))
    np.testing.assert_allclose(other * 1000, one, rtol=1e-4)


def test_unseen_voxels_are_zero_and_iterates_belong_to_the_caller():
    projector = SinogramProjector(RING, Grid((40, 40), 10.0))
    counts = projector.forward(disc(projector.grid))
    iterates = mlem(projector, counts)
    first = next(iterates)
    assert first[0, 0] == 0
    first[:] = 0
    np.testing.assert_array_equal(next(iterates), last(mlem(projector, counts, iterations=2)))


def test_another_background_shares_the_sensitivity(rng):
    projector = SinogramProjector(RING)
    counts, background = rng.poisson(5, projector.data_shape), rng.random(projector.data_shape)
    model = Model(projector, 0.5)
    other = model.with_background(background)
    assert other.subsets(4)[1][0].sensitivity is model.subsets(4)[1][0].sensitivity
    np.testing.assert_array_equal(
        next(osem(other, counts, subsets=4)), next(osem(Model(projector, 0.5, background), counts, subsets=4))
    )


@pytest.mark.parametrize(
    ("use", "cause"),
    [
        (lambda: mlem(np.eye(2), [1, -1]), "counts must be finite and not negative"),
        (lambda: mlem(np.eye(2), [1, np.nan]), "counts must be finite"),
        (lambda: mlem(np.eye(2), [1, 1, 1]), "shape"),
        (lambda: mlem(np.eye(2)), "got none"),
        (lambda: mlem(np.eye(2), [1, 1], iterations=0), "iterations"),
        (lambda: mlem(np.eye(2), [1, 1], initial=[1, -1]), "initial image"),
        (lambda: osem(np.eye(2), [1, 1], subsets=3), "2 rows"),
        (lambda: Model(np.eye(2), factors=[1, np.inf]), "factors"),
        (lambda: Model(EventProjector(Events(RING, [0], [0], [0], [0])), [0.5]), "line_factors"),
    ],
)
def test_bad_input_is_refused_before_the_first_iterate(use, cause):
    with pytest.raises(PetlabError, match=cause):
        use()
