import numpy as np
import pytest
from scipy import linalg, stats

from petlab import Grid, PetlabError
from petlab.analysis import Observer, octave_channels

SIGNAL = np.array([[0, 0.3, 0], [0.3, 1.0, 0.3], [0, 0.3, 0]])
COVARIANCE = linalg.toeplitz(0.8 ** np.arange(9))
GRID = Grid((3, 3), 2.0)


def classes(rng, n):
    present, absent = rng.multivariate_normal(np.zeros(9), COVARIANCE, (2, n)).reshape(2, n, 3, 3)
    return present + SIGNAL, absent


def test_both_observers_reach_their_closed_forms_in_correlated_noise(rng):
    s = SIGNAL.ravel()
    ideal = {
        Observer.npw: s @ s / (s @ COVARIANCE @ s) ** 0.5,
        Observer.hotelling: (s @ linalg.solve(COVARIANCE, s)) ** 0.5,
    }
    training, held_out = classes(rng, 20_000), classes(rng, 10_000)
    for train, d in ideal.items():
        roc = train(*training).test(*held_out)
        assert roc.detectability == pytest.approx(d, abs=0.06)
        assert roc.auc == pytest.approx(stats.norm.cdf(d / 2**0.5), abs=0.012)
    assert ideal[Observer.hotelling] > 2 * ideal[Observer.npw]


def test_the_classes_covariances_count_equally_whatever_their_sizes():
    # Variances 2 and 4, and means 5 apart.
    assert Observer.hotelling([[6], [8]], [[0], [2], [4]]).template == pytest.approx([5 / 3])


@pytest.mark.parametrize("seed", range(5))
def test_only_the_span_of_the_channels_matters(seed):
    rng = np.random.default_rng(seed)
    present, absent = classes(rng, 30)
    before = present.copy()
    complete = rng.normal(size=(9, 3, 3)) * np.logspace(-6, 6, 9)[:, None, None]
    plain = Observer.hotelling(present, absent).template
    assert Observer.hotelling(present, absent, complete).template == pytest.approx(plain, abs=1e-6)
    few, repeated = (Observer.hotelling(present, absent, complete[k]).template for k in ([0, 5], [5, 0, 5]))
    assert few == pytest.approx(repeated)
    assert np.array_equal(present, before)


def test_voxels_that_never_vary_get_no_weight(rng):
    small = classes(rng, 10)
    padded = Observer.hotelling(*(np.pad(images, [(0, 0), (2, 2), (2, 2)]) for images in small))
    assert padded.template == pytest.approx(np.pad(Observer.hotelling(*small).template, 2))


@pytest.mark.parametrize("train", [Observer.npw, Observer.hotelling])
def test_training_images_are_refused_as_a_test(rng, train):
    present, absent = classes(rng, 20)
    observer = train(present[:10], absent[:10])
    with pytest.raises(PetlabError, match="trained on 3 of these images"):
        observer.test(np.asfortranarray(absent[8:], np.float32), list(present[9:]))
    assert observer.test(present[10:], absent[10:]).absent == pytest.approx(
        (absent[10:] * observer.template).sum((1, 2))
    )


@pytest.mark.parametrize(
    ("shape", "voxel_mm", "padded"), [((19, 19), (2, 2), 1024), ((13, 13, 9), (2, 2, 3), 128)]
)
def test_channels_equal_the_inverse_fft_of_flat_bands(shape, voxel_mm, padded):
    grid = Grid(shape, voxel_mm, centre_mm=7.0)
    axes = np.meshgrid(*(np.fft.fftfreq(padded, size) for size in voxel_mm), indexing="ij", sparse=True)
    frequency = np.sqrt(sum(axis**2 for axis in axes))
    middle = np.ix_(*(np.arange(n) - n // 2 for n in shape))
    inside = sum((axis - 7) ** 2 for axis in grid.mesh_mm()) <= 11**2
    channels = octave_channels(grid, grid.centre_mm, diameter_mm=22, count=3)
    for channel, top in zip(channels, np.array([1 / 8, 1 / 4, 1 / 2]) / max(voxel_mm), strict=True):
        band = np.fft.ifftn((frequency >= top / 2) & (frequency < top)).real[middle]
        assert channel == pytest.approx(band * inside, abs=0.01 * band.max())


def test_each_default_channel_passes_its_own_octave_about_any_centre():
    grid = Grid((400, 400), 2.0)
    x, y = grid.mesh_mm()
    channels = octave_channels(grid, (10.3, -20.6), diameter_mm=740)
    window = np.exp(-((x - 10.3) ** 2 + (y + 20.6) ** 2) / 2 / 140**2)
    waves = [window * np.cos(2 * np.pi * 1.5 * 2**n / 128 * (x - 10.3)) for n in range(5)]
    assert np.tensordot(channels, waves, [(1, 2), (1, 2)]) == pytest.approx(np.eye(5), abs=0.01)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda p, a: Observer.hotelling(p[:5], a[:5]), "covariance of 9 voxels. Give at least 6"),
        (lambda p, a: Observer.hotelling(p[:1], a, p[:2]), "covariance of 2 channels"),
        (lambda p, a: Observer.hotelling(p * 0 + 1, a * 0), "all alike"),
        (lambda p, a: Observer.hotelling(p, a, SIGNAL), r"each of shape \(3, 3\)"),
        (lambda p, a: Observer.npw(p, a[:, :2]), "without a lesion have shape"),
        (lambda p, a: Observer.npw([], a), "one or more"),
        (lambda p, a: Observer(SIGNAL).test(p[0], a[0]), "along the first axis"),
        (lambda p, a: Observer(3), "an image of weights"),
        (lambda p, a: octave_channels(GRID, (0, 0, 0)), "2 numbers"),
        (lambda p, a: octave_channels(GRID, (90, 0)), "No voxel"),
        (lambda p, a: octave_channels(GRID, (0, 0), count=0), "1 or more"),
        (lambda p, a: octave_channels(GRID, (0, 0), highest_per_mm=0.5), "at most 0.25"),
    ],
)
def test_misuse_is_explained(rng, call, message):
    with pytest.raises(PetlabError, match=message):
        call(*classes(rng, 10))
