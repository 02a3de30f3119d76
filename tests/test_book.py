"""What every chapter promises. Running them, and so their checks, is the work of book/tools.py."""

import re
import sys

import jupytext
import pytest

from petlab.cli import main
from petlab.notebook.handout import book_folder

CHAPTERS = sorted(book_folder().glob("[0-9]*.md"))
EXERCISE = re.compile(r"```\{exercise\}.*?:label: (\S+)\n(.*?)(?=```\{exercise\}|\n## )", re.DOTALL)


@pytest.mark.parametrize("page", CHAPTERS, ids=lambda page: page.stem)
def test_each_exercise_has_a_blank_a_check_and_a_solution_that_tries_it_both_ways(page):
    lesson, _, answers = page.read_text(encoding="utf-8").partition("\n## Solutions\n")
    solutions = dict(re.findall(r"```\{solution-start\} (\S+)\n(.*?)```\{solution-end\}", answers, re.DOTALL))
    exercises = dict(EXERCISE.findall(lesson))
    assert len(exercises) >= 4
    assert list(solutions) == list(exercises)
    assert lesson.count("petlab.explore(") >= 2
    for label, text in exercises.items():
        (check,) = re.findall(r"^def (check_\w+)", text, re.M)
        assert re.search(rf"(=|return) \.\.\.\s[^`]*^{check}\(", text, re.M), label
        assert re.search(rf"assert {check}\(", solutions[label]), label
        assert re.search(rf"assert not {check}\(", solutions[label]), label


def test_there_are_enough_exercises_for_a_course():
    assert sum(page.read_text(encoding="utf-8").count("```{exercise}") for page in CHAPTERS) >= 75


def test_the_hand_out_has_no_solutions_no_broken_links_and_never_overwrites(tmp_path, capsys):
    assert main(["book", str(tmp_path), "--without-solutions"]) == 0
    for page in CHAPTERS:
        text = "\n".join(cell.source for cell in jupytext.read(tmp_path / f"{page.stem}.ipynb").cells)
        assert "{exercise}" in text
        assert not re.search(r"\{solution|assert (not )?check_|\{cite|\{doc\}", text)
        for link in re.findall(r"\]\(([^)#\s]+\.(?:md|ipynb))", text):
            assert (tmp_path / link).exists(), link
    (tmp_path / "04-mlem.ipynb").write_text("mine")
    (tmp_path / "03-projection.ipynb").unlink()
    assert main(["book", str(tmp_path)]) == 0
    assert (tmp_path / "04-mlem.ipynb").read_text() == "mine"
    assert "{solution-start}" in (tmp_path / "03-projection.ipynb").read_text(encoding="utf-8")
    assert "Wrote 1 notebooks" in capsys.readouterr().out


def test_a_missing_extra_is_named(tmp_path, capsys, monkeypatch):
    monkeypatch.setitem(sys.modules, "jupytext", None)
    assert main(["book", str(tmp_path)]) == 1
    assert "[lab]" in capsys.readouterr().err
