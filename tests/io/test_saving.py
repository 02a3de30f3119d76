import gzip
import json
import tracemalloc
import zlib
from dataclasses import replace

import nibabel
import numpy as np
import pytest
import SimpleITK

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


@pytest.mark.parametrize("name", ["a.hdr", "a.img", "."])
def test_a_nifti_pair_is_read_from_either_half(tmp_path, name):
    values, affine = (
        np.arange(24, dtype="f4").reshape(2, 3, 4),
        nibabel.affines.from_matvec(np.eye(3), [5, 6, 7]),
    )
    nibabel.save(nibabel.Nifti1Pair(values, affine), tmp_path / "a.img")
    image = petlab.read_image(tmp_path / name)
    np.testing.assert_array_equal(image.array, values)
    assert image.grid.affine[:3, 3].tolist() == [-5, -6, 7]


def test_analyze_is_read_with_its_scale_and_a_warning_of_its_sides(tmp_path):
    analyze = nibabel.Spm99AnalyzeImage(
        np.linspace(0, 0.5, 24).reshape(2, 3, 4), np.diag([-2, 2, 2, 1]), dtype="i2"
    )
    nibabel.save(analyze, tmp_path / "a.img")
    with pytest.warns(PetlabWarning, match="Analyze.*left and right"):
        image = petlab.read_image(tmp_path / "a.hdr")
    assert (image.array.max(), image.grid.voxel_mm) == (pytest.approx(0.5), (2, 2, 2))
    (tmp_path / "a.img").unlink()
    with pytest.raises(PetlabError, match=r"\.img is missing"):
        petlab.read_image(tmp_path / "a.hdr")


@pytest.mark.parametrize("sform", [np.diag([-1, 1, 1, 1]), nibabel.affines.from_matvec(np.eye(3), [0, 0, 6])])
def test_forms_that_disagree_are_named(tmp_path, sform):
    nifti = nibabel.Nifti1Image(np.ones((4, 3, 2), "f4"), None)
    nifti.set_qform(np.eye(4), "scanner")
    nifti.set_sform(sform, "aligned")
    nibabel.save(nifti, tmp_path / "a.nii")
    with pytest.warns(PetlabWarning, match="qform and an sform.* 6 mm apart"):
        petlab.read_image(tmp_path / "a.nii")


def test_a_sheared_image_warns_and_the_remedy_opens_in_itk(tmp_path):
    ct = Image(
        np.full((4, 8, 8), 40.0), Grid((4, 8, 8), 4.0, 0, [[1, 0, 0], [0, 0.8, -0.6], [0, 0, 1]]), "HU"
    )
    with pytest.warns(PetlabWarning, match="sheared"):
        ct.save(tmp_path / "a.nii")
    ct.aligned().save(tmp_path / "b.nii")
    values = SimpleITK.GetArrayFromImage(SimpleITK.ReadImage(tmp_path / "b.nii"))
    assert (values.min(), values.max()) == (-1000, 40)


def test_nan_outside_the_field_is_kept(tmp_path, image):
    image.array[0, 0, 0] = np.nan
    with pytest.warns(PetlabWarning, match="NaN in 1 voxels"):
        image.save(tmp_path / "a.nii")
    np.testing.assert_array_equal(nibabel.load(tmp_path / "a.nii").get_fdata(), image.array)
    assert "nan" not in repr(image)


def test_a_ct_keeps_its_tube_voltage(tmp_path, image):
    replace(image, units="HU", record=None, details={"kvp": 80.0}).save(tmp_path / "a.nii")
    back = petlab.read_image(tmp_path / "a.nii")
    assert (back.units, back.details["kvp"]) == ("HU", 80)


@pytest.mark.parametrize("name", ["a.nii", "a.nii.gz"])
def test_a_header_that_claims_too_much_takes_no_memory(tmp_path, rng, name):
    header = nibabel.Nifti1Header()
    header.set_data_shape((500, 500, 200))
    header["vox_offset"] = 352
    content = header.binaryblock + bytes(4) + rng.bytes(300_000)
    (tmp_path / name).write_bytes(gzip.compress(content) if name.endswith("gz") else content)
    tracemalloc.start()
    with pytest.raises(PetlabError, match="claims 200,000,000 bytes"):
        petlab.read_image(tmp_path / name)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 5e7


def test_a_large_compressed_image_is_one_gzip_stream(tmp_path, rng, monkeypatch):
    monkeypatch.setattr("petlab.io.nifti._BYTES_AT_ONCE", 2**15)
    image = Image(rng.random((100, 90, 80), np.float32), Grid((100, 90, 80), 2.0))
    for name in ("a.nii", "a.nii.gz"):
        image.save(tmp_path / name)
    stream = zlib.decompressobj(16 + zlib.MAX_WBITS)  # which checks the sum and the length
    assert stream.decompress((tmp_path / "a.nii.gz").read_bytes()) == (tmp_path / "a.nii").read_bytes()
    assert stream.eof
    assert not stream.unused_data
    np.testing.assert_array_equal(
        SimpleITK.GetArrayFromImage(SimpleITK.ReadImage(tmp_path / "a.nii.gz")).T, image.array
    )
