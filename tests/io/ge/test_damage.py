"""Whatever is wrong with a file, the outcome is a sound scan or petlab's own error."""

import json
import os
import tracemalloc

import h5py
import numpy as np
import pytest
from ge_files import Machine, histogram, list_file, norm_file, pifa_file, records, sinogram_file, wrap, write

import petlab
from petlab.io.ge.description import describe
from petlab.io.ge.export import open_export

TINY = Machine(modules=4, blocks_around=1, blocks_along=1, pitch=0.38, extra=0, radial=9)
ROUNDS = int(os.environ.get("PETLAB_DAMAGE_ROUNDS", "30"))
ODD_VALUES = [
    0,
    -1,
    0.5,
    3,
    2**31,
    2**63 - 1,
    1e300,
    1e-300,
    np.nan,
    -np.inf,
    b"text",
    [],
    [1, 2],
    [[1]],
    1j,
    True,
]
KINDS = ["list", "sinogram", "table", "norm", "pifa"]


def datasets_of(kind, rng):
    rows, singles = TINY.random_rows(rng, 200), np.ones((1, 3, 16))
    listed = list_file(records(rows, 1), TINY, 1, singles)
    return {
        "list": listed,
        "sinogram": sinogram_file(histogram(rows, TINY), TINY, 1, singles),
        "table": listed | {"ListData/listData": None, "MiceList/TofCoinc": rows[:, [1, 0, 3, 2, 4]]},
        "norm": norm_file(rng, TINY),
        "pifa": pifa_file(np.zeros((5, 4, 4), "f4")),
    }[kind]


@pytest.fixture
def read(tmp_path, rng):
    """Reads all of a file of some kind. Gives whether it could be read."""
    sound = write(tmp_path / "sound" / "list", datasets_of("list", rng))

    def attempt(path, kind):
        try:
            if kind in ("norm", "pifa"):
                json.dumps(describe(path), allow_nan=False)
            scan = open_export(sound, **{kind: path}) if kind in ("norm", "pifa") else open_export(path)
            if scan is None:
                return False
            events = scan.events()  # which checks every index
        except petlab.PetlabError as error:
            message = str(error)
        else:
            json.dumps(scan.details, allow_nan=False)
            assert np.isfinite(events.ends_mm()).all()
            assert events.time_s is None or (events.time_s <= scan.start_s + scan.duration_s).all()
            return True
        assert str(path) in message
        return False

    return attempt


@pytest.mark.parametrize("kind", KINDS)
def test_odd_or_missing_datasets(tmp_path, rng, read, kind):
    datasets = datasets_of(kind, rng)
    path, outcomes = write(tmp_path / "file", datasets), set()
    sound, names = path.read_bytes(), [name for name, value in datasets.items() if value is not None]
    for _ in range(ROUNDS):
        path.write_bytes(sound)
        name = str(rng.choice(names))
        name = name if rng.random() < 0.8 else name.rpartition("/")[0] or name
        with h5py.File(path, "a") as file:
            del file[name]
            if rng.random() < 0.1:
                file.create_group(name)
            elif rng.random() < 0.9:
                file[name] = ODD_VALUES[rng.integers(len(ODD_VALUES))]
        outcomes.add(read(path, kind))
    assert outcomes == {True, False}


@pytest.mark.parametrize(("kind", "wrapped"), [*((kind, False) for kind in KINDS), ("list", True)])
def test_overwritten_bytes(tmp_path, rng, read, kind, wrapped):
    path, outcomes = write(tmp_path / "file", datasets_of(kind, rng)), set()
    sound = np.frombuffer((wrap(path) if wrapped else path).read_bytes(), "u1")
    places = np.flatnonzero(sound[: 400 if wrapped else None])  # most of an HDF5 file is padding
    for _ in range(ROUNDS):
        damaged = sound.copy()
        damaged[rng.choice(places, 2)] = rng.integers(256, size=2)
        path.write_bytes(damaged.tobytes())
        outcomes.add(read(path, kind))
    assert outcomes == {True, False}


@pytest.mark.parametrize("kind", KINDS)
def test_a_file_cut_anywhere_is_never_read(tmp_path, rng, read, kind):
    path = write(tmp_path / "file", datasets_of(kind, rng))
    sound = path.read_bytes()
    for size in rng.integers(len(sound), size=10):
        path.write_bytes(sound[:size])
        assert not read(path, kind)


@pytest.mark.parametrize(
    ("kind", "name", "shape"),
    [
        ("list", "ListData/listData", (6 * 10**12,)),
        ("list", "Singles/CrystalSingles/sample1", (10**5, 10**5)),
        ("list", "HeaderData/AcqStats/frameDuration", (10**11,)),
        ("table", "MiceList/TofCoinc", (10**11, 5)),
        ("sinogram", "SegmentData/Segment2/3D_TOF_Sinogram/view1", (7, 10**5, 10**5)),
        ("norm", "SegmentData/Segment4/3D_Norm_Correction/slice1", (10**5, 10**5)),
        ("norm", "ScaleFactors/Segment4/scaleFactors", (10**11,)),
        ("pifa", "PifaData", (5, 10**5, 10**5)),
        ("pifa", "PifaData", (5, 3 * 10**6, 4)),
    ],
)
def test_absurd_sizes_are_refused_before_memory_is_taken(tmp_path, rng, read, kind, name, shape):
    path = write(tmp_path / "file", datasets_of(kind, rng))
    assert read(path, kind)
    with h5py.File(path, "a") as file:
        del file[name]
        file.create_dataset(name, shape, "u1", chunks=True)
    tracemalloc.start()
    was_read, peak = read(path, kind), tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert not was_read
    assert peak < 2**22


@pytest.mark.parametrize("wrapped", [False, True])
def test_a_damaged_heap_of_strings_is_refused_and_does_not_hang(tmp_path, rng, read, wrapped):
    path = write(tmp_path / "file", datasets_of("list", rng), manufacturer=["GE MEDICAL SYSTEMS"])
    content = bytearray((wrap(path) if wrapped else path).read_bytes())
    assert read(path, "list")
    content[content.index(b"GCOL") + 24] = 200  # the size of its first string
    path.write_bytes(content)
    assert not read(path, "list")
