import re

import numpy as np
import pytest
from IPython.core.formatters import DisplayFormatter

from petlab import check


def unwritten():
    raise NotImplementedError


@pytest.mark.parametrize(
    ("answer", "message"),
    [
        (..., "Not tried"),
        (lambda: None, "Not tried"),
        (lambda: 1 / 0, "ZeroDivisionError"),
        (unwritten, "Not tried"),
        (lambda: 2 * ..., "Not tried"),
        (np.array([[1, ...], [3, 4]]), "Not tried"),
        ("text", "not this str"),
        ([[1, 2], [3]], "not this list"),
        (np.ones((2, 2), complex), "complex"),
        ([[1, 3], [2, 4]], "transpose"),
        ([1, 2], r"shape \(2,\)"),
        ([[-1, -2], [-3, -4]], "sign"),
        ([[2, 4], [6, 8]], "2 times"),
        ([[1, np.nan], [3, 4]], "NaN"),
        ([[0, 0], [0, 0]], "Start from ones"),
        ([[1, 2], [3, 5]], "largest error is 1.*Look again"),
    ],
)
def test_a_wrong_or_missing_answer_gets_a_hint_and_no_exception(answer, message, capsys):
    verdict = check(
        answer, [[1, 2], [3, 4]], hint="Look again.", mistakes={"Start from ones.": np.zeros((2, 2))}
    )
    assert not verdict
    assert re.search(message, capsys.readouterr().out)


def test_a_right_answer_passes():
    assert check(lambda: [1.0001, 2], [1, 2])


def test_a_function_cannot_change_the_chapters_arrays():
    def double(values):
        values *= 2
        return values

    data = np.ones(3)
    assert check(double, [2, 2, 2], args=(data,))
    assert (data == 1).all()


def test_a_large_part_does_not_hide_an_error_in_a_small_one():
    assert check((1e6, [0.01, 0.02]), (1e6, [0.01, 0.02]))
    assert "Part 2: 0.02 is too large" in check((1e6, 0.02), (1e6, 0.01)).message
    assert "2 parts" in check(1e6, (1e6, 0.01)).message


def test_rounding_error_passes_for_zero():
    assert check(1e-16, 0)
    assert not check(0.1, 0)


def test_a_verdict_at_the_end_of_a_cell_shows_nothing_more():
    formatter = DisplayFormatter()
    formatter.ipython_display_formatter.enabled = True
    assert formatter.format(check(1, 1)) == ({}, {})
