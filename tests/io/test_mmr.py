import gzip
import shutil

import numpy as np
import pytest

import petlab
from petlab import PetlabError, PetlabWarning
from petlab.io import mmr

HEADER, DATA = "PET_ACQ_small.l.hdr.STIR", "small_listmode_file.l"

pytestmark = pytest.mark.filterwarnings("ignore:The header .* disagrees")


@pytest.fixture
def folder(shared_data, tmp_path):
    for name in (HEADER, DATA):
        shutil.copyfile(shared_data("mmr-listmode") / name, tmp_path / name)
    return tmp_path


def test_the_sample_has_its_reference_values(folder):
    with pytest.warns(PetlabWarning) as caught:
        scan = petlab.open_scan(folder)
    assert all(fact in str([w.message for w in caught]) for fact in ("900 s", "331,257,106", "segment table"))
    prompts, delayeds = scan.events(), scan.delayeds()
    assert (len(prompts), len(delayeds), scan.duration_s) == (218_881, 35_320, 0.613)
    assert np.sum(prompts.ring_a == prompts.ring_b) == 2740
    assert all((crystals % 9).all() for crystals in (*prompts.crystals, *delayeds.crystals))
    assert (prompts.time_s[0], prompts.time_s[-1]) == (0, np.float32(0.612))
    # Detector 33 of ring 29 and detector 327 of ring 15, with rings counted from the far end of the bore.
    ends = {
        (c[0], 63 - r[0]) for c, r in zip(prompts.crystals, (prompts.ring_a, prompts.ring_b), strict=True)
    }
    assert ends == {(33, 29), (327, 15)}


@pytest.mark.parametrize("given", ["one", "two", "."])
def test_names_do_not_matter(folder, given):
    (folder / HEADER).rename(folder / "one")
    (folder / DATA).rename(folder / "two")
    (folder / "notes.txt").write_text("a stray file")
    scan = petlab.open_scan(folder / given)
    assert (scan.prompts, scan.nuclide) == (218_881, "F-18")


def test_small_pieces_give_the_same_events(folder, monkeypatch):
    whole = petlab.open_scan(folder).events()
    monkeypatch.setattr(mmr, "_WORDS_AT_ONCE", 9973)
    pieces = petlab.open_scan(folder).events()
    for name in ("view", "radial", "ring_a", "ring_b", "time_s"):
        np.testing.assert_array_equal(getattr(pieces, name), getattr(whole, name))


@pytest.mark.parametrize("given", [HEADER, DATA, "."])
@pytest.mark.parametrize(
    ("damage", "cause"),
    [
        (lambda content: content[:-1], "is truncated"),
        (lambda content: b"", "is empty"),
        (lambda content: gzip.compress(content, 1), "is compressed with gzip"),
        (lambda content: b"text" * 1000, "is not mMR list mode"),
    ],
)
def test_a_bad_data_file_is_refused_with_its_cause(folder, given, damage, cause):
    (folder / DATA).write_bytes(damage((folder / DATA).read_bytes()))
    with pytest.raises(PetlabError, match=f"{DATA} {cause}"):
        petlab.open_scan(folder / given)
