import itertools

import numpy as np
import pytest

from petlab import Grid, Image, PetlabError
from petlab.analysis import Ensemble, wilcoxon

EVERYWHERE = np.ones((2, 2), bool)


def test_poisson_counts_have_their_known_bias_noise_and_mse(rng):
    truth = np.full((20, 20), 100.0)
    ensemble = Ensemble(rng.poisson(0.81 * truth, (400, 20, 20)), truth)
    assert ensemble.bias_noise(truth > 0) == pytest.approx((-19, 9), abs=0.1)
    assert ensemble.mse.mean() == pytest.approx(19**2 + 81, rel=0.01)


def test_an_axis_of_iterations_gives_a_curve_of_what_each_gives_alone(rng):
    images, truth = rng.random((5, 3, 4, 4, 2), np.float32), rng.random((4, 4, 2))
    before = images.copy()
    curve = np.transpose(Ensemble(images, truth).bias_noise(truth > 0.5))
    assert np.allclose(curve, [Ensemble(images[:, n], truth).bias_noise(truth > 0.5) for n in range(3)])
    assert np.allclose(Ensemble(images, truth).noise, images.std(axis=0, ddof=1))
    assert np.array_equal(images, before)


def test_noise_leaves_no_floor_in_a_regions_bias(rng):
    ensemble = Ensemble(rng.normal(1, 1, (4, 100, 100)), np.ones((100, 100)))
    assert abs(ensemble.bias).mean() == pytest.approx(0.4, abs=0.02)
    assert abs(ensemble.bias_noise(np.ones((100, 100), bool))[0]) < 2


def test_images_serve_as_arrays():
    first, second, truth = (Image(np.full((2, 2), level), Grid((2, 2), 1.0)) for level in (1, 3, 4))
    assert Ensemble([first, second], truth).bias_noise(EVERYWHERE) == pytest.approx((-50, 25 * 2**0.5))


def test_wilcoxon_equals_a_count_of_all_sign_patterns(rng):
    first, second = rng.normal(0.7, 1, 10), rng.normal(0, 1, 10)
    ranks = abs(first - second).argsort().argsort() + 1
    sums = np.array(list(itertools.product([-1, 1], repeat=10))) @ ranks
    assert wilcoxon(first, second) == pytest.approx(
        np.mean(abs(sums) >= abs(np.sign(first - second) @ ranks))
    )
    assert wilcoxon(first, first) == 1


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Ensemble(np.ones((2, 2)), np.ones((2, 2))), "along the first axis"),
        (lambda: Ensemble(np.ones((3, 2, 3)), np.ones((2, 2))), "do not fit"),
        (lambda: Ensemble(np.ones((1, 2, 2)), np.ones((2, 2))), "2 or more"),
        (lambda: Ensemble([np.ones((2, 2)), np.ones((2, 3))], np.ones((2, 2))), "differ in shape"),
        (lambda: Ensemble(iter(np.ones((2, 2, 2))), np.ones((2, 2))), "a list or an array"),
        (lambda: Ensemble(np.full((2, 2, 2), np.nan), np.ones((2, 2))), "NaN"),
        (lambda: Ensemble(np.ones((2, 2, 2)), np.zeros((2, 2))).bias_noise(EVERYWHERE), "no true activity"),
        (lambda: Ensemble(np.ones((2, 2, 2)), np.ones((2, 2))).bias_noise(~EVERYWHERE), "with 0 set"),
        (lambda: Ensemble(np.ones((2, 2, 2)), np.ones((2, 2))).bias_noise(np.ones((2, 2))), "boolean"),
        (lambda: wilcoxon([1, 2], [1, 2, 3]), "no pairs"),
        (lambda: wilcoxon([], []), "no pairs"),
    ],
)
def test_misuse_is_explained(call, message):
    with pytest.raises(PetlabError, match=message):
        call()
