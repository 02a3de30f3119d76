import gzip
import json
from dataclasses import replace

import nibabel
import numpy as np
import pytest

import petlab
from petlab import Grid, Image, PetlabError, PetlabWarning, Scanner, Sinogram, SinogramLayout
from petlab.cli import main


@pytest.fixture
def image(rng):
    grid = Grid((4, 3, 2), (2, 3, 4), (10, 20, 30))
    return Image(rng.random(grid.shape, np.float32), grid, "Bq/mL", {"settings": {"subsets": np.int64(4)}})


@pytest.mark.parametrize("name", ["a.nii", "a.nii.gz", "a.NII.GZ"])
def test_nifti_is_in_ras_with_its_record_beside_it(tmp_path, image, name):
    image.save(tmp_path / name)
    nifti = nibabel.load(tmp_path / name)
    for affine, code in (nifti.get_qform(coded=True), nifti.get_sform(coded=True)):
        assert code == 1
        np.testing.assert_allclose(affine @ [3, 0, 1, 1], [-13, -17, 32, 1], atol=1e-5)
    np.testing.assert_array_equal(nifti.get_fdata(), image.array)
    assert json.loads((tmp_path / "a.json").read_text()) == {"format_version": 1, "settings": {"subsets": 4}}
    back = petlab.read_image((tmp_path / name).rename(tmp_path / "any name"))
    assert (back.grid, back.units) == (image.grid, "Bq/mL")


def test_a_2d_image_stays_2d(tmp_path):
    flat = Image(np.arange(6.0).reshape(3, 2), Grid((3, 2), (2, 3), (1, -1)))
    flat.save(tmp_path / "a.nii")
    assert petlab.read_image(tmp_path / "a.nii").grid == flat.grid


def test_frames_make_a_4d_file(tmp_path, image):
    petlab.save([image, replace(image, array=2 * image.array)], tmp_path / "a.nii")
    assert nibabel.load(tmp_path / "a.nii").shape == (4, 3, 2, 2)
    np.testing.assert_array_equal(petlab.read_image(tmp_path / "a.nii", frame=1).array, 2 * image.array)
    with pytest.raises(PetlabError, match="2 frame"):
        petlab.read_image(tmp_path / "a.nii")


def test_a_changed_byte_deep_in_a_compressed_file_is_noticed(tmp_path, rng):
    Image(rng.random((40, 40, 40)), Grid((40, 40, 40), 1.0)).save(tmp_path / "a.nii")
    content = bytearray(gzip.compress((tmp_path / "a.nii").read_bytes(), 0))
    content[100_000] ^= 1
    (tmp_path / "a.nii.gz").write_bytes(content)
    with pytest.raises(PetlabError, match="damaged"):
        petlab.read_image(tmp_path / "a.nii.gz")


def test_nifti_without_a_position_warns(tmp_path):
    nibabel.save(nibabel.Nifti1Image(np.ones((2, 2, 2), np.float32), None), tmp_path / "a.nii")
    with pytest.warns(PetlabWarning, match="no qform or sform"):
        petlab.read_image(tmp_path / "a.nii")


@pytest.mark.parametrize(
    ("value", "name", "cause"),
    [
        (np.nan, "a.nii", "NaN"),
        (1e300, "a.nii", "infinity"),
        (1, "a.png", "End its name"),
        (1, "no/a.nii", "folder"),
    ],
)
def test_a_refused_image_leaves_nothing_behind(tmp_path, image, value, name, cause):
    with pytest.raises(PetlabError, match=cause):
        replace(image, array=np.full(image.grid.shape, value)).save(tmp_path / name)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("output", ["renamed.hv", "a.hv"], ids=["the header", "its data file"])
def test_convert_never_overwrites_its_input(tmp_path, image, capsys, output):
    image.save(tmp_path / "a.hv")
    source = (tmp_path / "a.hv").rename(tmp_path / "renamed.hv")
    assert main(["convert", str(source), str(tmp_path / output)]) == 1
    assert "is also an input" in capsys.readouterr().err


def test_a_sinogram_never_overwrites_its_own_data(tmp_path):
    layout = SinogramLayout(Scanner.cylinder(16))
    Sinogram(np.ones(layout.shape), layout).save(tmp_path / "a.hs")
    opened = petlab.open_scan((tmp_path / "a.hs").rename(tmp_path / "renamed.hs"))
    with pytest.raises(PetlabError, match=r"a\.s is also an input"):
        opened.save(tmp_path / "a.hs")
