import numpy as np
import pytest
from scipy import optimize, stats

from petlab import PetlabError
from petlab.analysis import Binormal, Roc


def from_counts(present, absent):
    return Roc(*(np.repeat(np.arange(len(counts)), counts) for counts in (present, absent)))


@pytest.mark.parametrize("seed", range(20))
def test_the_area_is_the_mann_whitney_statistic_even_with_ties(seed):
    rng = np.random.default_rng(seed)
    present, absent = rng.integers(1, 8, rng.integers(1, 30)), rng.integers(0, 6, rng.integers(1, 30))
    roc = Roc(present, absent)
    u = stats.mannwhitneyu(present, absent, method="asymptotic").statistic
    assert roc.auc == pytest.approx(u / len(present) / len(absent))
    assert Roc(absent, present).auc == pytest.approx(1 - roc.auc)
    assert Roc(np.exp(present), np.exp(absent)).auc == roc.auc


def test_the_curve_by_hand():
    roc = Roc([2, 4], [1, 2, 3])
    assert roc.false_positive * 3 == pytest.approx([0, 0, 1, 2, 3])
    assert roc.true_positive * 2 == pytest.approx([0, 1, 1, 2, 2])


def test_the_standard_error_is_the_spread_of_the_area_for_exponential_scores(rng):
    # The formula is exact for these. Unequal classes tell Q₁ from Q₂: swapped, they give 43% less.
    rocs = [Roc(rng.exponential(4, 15), rng.exponential(1, 90)) for _ in range(1500)]
    typical = min(rocs, key=lambda roc: abs(roc.auc - 0.8))
    assert typical.standard_error == pytest.approx(np.std([roc.auc for roc in rocs]), rel=0.05)


def test_equal_observers_differ_as_often_as_p_says(rng):
    rocs = [Roc(rng.normal(0.5, 1, 60), rng.normal(0, 1, 60)) for _ in range(2000)]
    p = np.array([first.p_value(second) for first, second in zip(rocs[::2], rocs[1::2], strict=True)])
    assert np.mean(p < 0.05) == pytest.approx(0.05, abs=0.02)
    assert np.mean(p < 0.5) == pytest.approx(0.5, abs=0.05)


def test_perfect_scores_have_no_error_and_give_no_nan():
    perfect, reversed_ = Roc(np.arange(7) + 50, np.arange(49)), Roc([0], [1])
    assert (perfect.auc, perfect.standard_error) == (1, 0)
    assert (perfect.p_value(perfect), perfect.p_value(reversed_)) == (1, 0)


def test_the_fit_recovers_normal_scores_through_any_rising_transformation(rng):
    present, absent = rng.normal(2, 2, 20_000), rng.normal(0, 1, 30_000)
    fit = Roc(np.exp(present), np.exp(absent)).binormal()
    assert fit == pytest.approx((1, 0.5), abs=0.025)
    assert fit.auc == pytest.approx(stats.norm.cdf(2 / 5**0.5), abs=0.005)
    assert Roc(present, absent).detectability == pytest.approx(2 / 2.5**0.5, abs=0.03)


def test_the_fit_is_the_peak_of_the_multinomial_likelihood():
    present, absent = [3, 2, 2, 11, 33], [33, 6, 6, 11, 2]

    def cost(unknowns):
        mean, sd, *cuts = unknowns
        edges = [-np.inf, *sorted(cuts), np.inf]
        chances = np.diff(stats.norm.cdf(edges, [[mean], [0]], [[sd], [1]]))
        return -(np.log(chances) * [present, absent]).sum() / sum(present + absent)

    mean, sd, *_ = optimize.minimize(cost, [2, 1, 0, 0.5, 1, 2], method="BFGS").x
    assert from_counts(present, absent).binormal() == pytest.approx((mean / sd, 1 / sd), abs=1e-3)


def test_three_ratings_are_fitted_exactly():
    fit = from_counts([1, 3, 6], [5, 4, 1]).binormal()
    assert fit.true_positive([0, 0.1, 0.5, 1]) == pytest.approx([0, 0.6, 0.9, 1], abs=1e-5)


def test_small_studies_fit_near_their_empirical_area_or_say_why_not(rng):
    gaps, refusals = [], []
    for _ in range(80):
        scores = rng.normal(
            [[rng.uniform(-2, 3)], [0]], [[rng.uniform(0.5, 2)], [1]], (2, rng.integers(5, 40))
        )
        roc = Roc(*scores.round(rng.integers(0, 3)))
        try:
            gaps.append(roc.binormal().auc - roc.auc)
        except PetlabError as error:
            refusals.append(str(error))
    assert len(gaps) > 60
    assert np.abs(gaps).max() < 0.1
    assert all("fix no binormal curve" in text for text in refusals)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Roc([], [1]), "a list of scores"),
        (lambda: Roc([[1, 2]], [1]), "a list of scores"),
        (lambda: Roc([np.nan], [1]), "NaN"),
        (lambda: Roc([1, 1], [0, 0]).detectability, "scores that vary"),
        (lambda: Roc([1], [0, 2]).detectability, "two or more"),
        (lambda: Roc([3, 4], [1, 2]).binormal(), "fix no binormal curve"),
        (lambda: from_counts([1, 0, 9], [5, 4, 1]).binormal(), "fix no binormal curve"),
        (lambda: Binormal(1, 1).true_positive(50), "from 0 to 1"),
    ],
)
def test_misuse_is_explained(call, message):
    with pytest.raises(PetlabError, match=message):
        call()
