"""A damaged file is read or refused with `PetlabError`. Nothing else may escape."""

import re
import shutil
from pathlib import Path

import numpy as np
import pytest

import petlab
from petlab import Grid, Image, Scanner, Sinogram, SinogramLayout
from petlab.io.description import describe

TRIALS = 60
VALUES = [b"", b"0", b"-1", b"3", b"1e-30", b"1e300", b"nan", b"99999999", b"{}", b"{1,2}", b"text", b"\0"]


def sample(name, folder, shared_data):
    """The file to damage, and what to open."""
    path = folder / name
    if name in ("scan.h5", "sinogram.h5"):
        shutil.copyfile(Path(__file__).parent / "version_1" / name, path)
    elif name.startswith("list"):
        source = shared_data("mmr-listmode")
        shutil.copyfile(source / "PET_ACQ_small.l.hdr.STIR", folder / "list.hdr")
        (folder / "list.l").write_bytes((source / "small_listmode_file.l").read_bytes()[:12_000])
        return path, folder / "list.hdr"
    elif name.endswith(".hs"):
        layout = SinogramLayout(Scanner.cylinder(16, 3, tof_fwhm_ps=3000))
        Sinogram(np.ones(layout.shape), layout).save(path)
    else:
        Image(np.arange(24.0).reshape(4, 3, 2), Grid((4, 3, 2), 2.0), "Bq/mL").save(path)
    return (path / "0001.dcm" if path.is_dir() else path), path


def damaged(content, rng):
    values = list(re.finditer(rb"(?<=:=).*", content))
    if values and rng.random() < 0.7:
        value = values[rng.integers(len(values))]
        return content[: value.start()] + VALUES[rng.integers(len(VALUES))] + content[value.end() :]
    if rng.random() < 0.2:
        return content[: rng.integers(len(content))]
    changed = np.frombuffer(content, np.uint8).copy()
    changed[rng.integers(len(content), size=3)] = rng.integers(256, size=3)
    return changed.tobytes()


@pytest.mark.filterwarnings("ignore::petlab.PetlabWarning")
@pytest.mark.parametrize(
    "name", ["a.nii", "a.nii.gz", "a.hv", "a.dcm", "a.hs", "scan.h5", "sinogram.h5", "list.hdr", "list.l"]
)
def test_damage_gives_a_reading_or_petlabs_own_error(tmp_path, shared_data, rng, name):
    target, opened = sample(name, tmp_path, shared_data)
    content, intact, messages = target.read_bytes(), describe(opened), []
    for _ in range(TRIALS):
        target.write_bytes(damaged(content, rng))
        try:
            facts = describe(opened)
        except petlab.PetlabError as error:
            messages.append(str(error))
        else:
            if name.endswith(".h5"):  # whose numbers carry checksums
                assert facts["prompts"] == intact["prompts"]
    assert messages
    assert [message for message in messages if str(tmp_path) not in message] == []
