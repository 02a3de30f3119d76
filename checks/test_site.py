"""The built site in a browser, without a network. Run `make book` first."""

from functools import cache
from pathlib import Path
from urllib.parse import unquote, urlsplit
from urllib.request import url2pathname

import pytest

ROOT = Path(__file__).resolve().parents[1]
PAGES = sorted([*ROOT.glob("book/*.md"), *ROOT.glob("book/reference/*.md")])
SHOWN = "img:not([style*=hidden])"


@cache
def text_of(path):
    return path.read_text(encoding="utf-8")


@pytest.mark.parametrize("source", PAGES, ids=lambda page: page.stem)
def test_a_page_has_its_equations_figures_sliders_and_links(browser, source):
    page, failed = browser.new_page(), []
    page.on("requestfailed", lambda request: failed.append(request.url))
    page.goto((ROOT / "_build" / "html" / source.relative_to(ROOT)).with_suffix(".html").as_uri())
    if page.locator(".math").count():
        page.wait_for_function(
            "() => [...document.querySelectorAll('.math')].every(m => m.querySelector('mjx-container'))"
        )
    assert not page.locator("mjx-merror, .output.traceback, .problematic").count()
    assert page.evaluate(
        "[...document.querySelectorAll('article img')].every(image => image.naturalWidth > 0)"
    )
    figures = page.locator(".petlab-explore").all()
    if source.name[0].isdigit():
        assert len(figures) >= 2
    for figure in figures:
        before = figure.locator(SHOWN).get_attribute("src")
        for slider in figure.locator("input").all():
            slider.evaluate(
                "s => { s.value = s.value === s.max ? 0 : s.max; s.dispatchEvent(new Event('input', {bubbles: true})) }"
            )
        assert figure.locator(SHOWN).get_attribute("src") != before
    for link in map(
        urlsplit, set(page.evaluate("[...document.querySelectorAll('a[href]')].map(a => a.href)"))
    ):
        if link.scheme == "file":
            target = Path(url2pathname(link.path))
            assert target.is_file(), link
            assert not link.fragment or f'id="{unquote(link.fragment)}"' in text_of(target), link
    assert not failed
    page.close()
