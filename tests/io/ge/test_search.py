import gzip
import json
import shutil
import struct
import zipfile

import h5py
import pytest
from ge_files import list_file, pifa_file, records, wrap, write

import petlab
from petlab.io.ge.description import describe
from petlab.io.ge.export import open_export

RDF8 = struct.pack("<5I", 0xFEFF, 72, 112, 4000, 0) + bytes(5000)


def names(scan):
    return [path.replace("\\", "/").rpartition("/")[2] for path in scan.files.values()]


def cut(path):
    path.write_bytes(path.read_bytes()[:3000])


def test_files_are_found_by_content_whatever_else_is_there(export, rng):
    (export / "a" / "b ü").mkdir(parents=True)
    for old, new in (("list", "a/norm3d"), ("norm", "a/b ü/notes.txt"), ("pifa", "LIST0000.BLF")):
        (export / old).rename(export / new)
    (export / "noise").write_bytes(rng.bytes(999))
    (export / "empty").touch()
    (export / "text").write_text("a note", encoding="utf-32")
    (export / "other.gz").write_bytes(gzip.compress(b"nothing"))
    write(export / "other.h5", {"x": [1]})
    scan = open_export(str(export))
    assert (names(scan), scan.warnings) == (["norm3d", "notes.txt", "LIST0000.BLF"], ())


def test_a_file_finds_its_companions_and_nothing_is_changed(export):
    before = {path: path.read_bytes() for path in export.iterdir()}
    scan = open_export(export / "list")
    scan.events()
    assert names(scan) == ["list", "norm", "pifa"]
    assert {path: path.read_bytes() for path in export.iterdir()} == before


def test_other_things_are_left_to_other_readers(tmp_path):
    write(tmp_path / "other.h5", {"x": [1]})
    (tmp_path / "text").write_text("a note")
    for path in (tmp_path, *tmp_path.iterdir()):
        assert open_export(path) is None
        assert describe(path) is None


@pytest.mark.parametrize(
    ("name", "remedy"), [("list", "Give one"), ("norm", "--norm"), ("pifa", "--attenuation")]
)
def test_several_of_a_kind_are_listed_and_not_guessed_at(export, name, remedy):
    shutil.copy(export / name, export / "second")
    with pytest.raises(petlab.PetlabError, match=rf"(?s){remedy}.*{name}\n.*second"):
        open_export(export)
    assert "second" in json.dumps(describe(export))
    chosen = (
        open_export(export / "second") if name == "list" else open_export(export, **{name: export / "second"})
    )
    assert "second" in names(chosen)


def test_false_means_none_and_the_table_stays_where_it_is(export):
    write(export / "second", pifa_file())
    scan = open_export(export, norm=False, pifa=False)
    assert (scan.normalisation, scan.attenuation) == (None, None)
    assert scan.patient == open_export(export, pifa=export / "pifa").patient
    for name in ("pifa", "second"):
        (export / name).unlink()
    assert open_export(export).patient.centre_mm == (0, 0, 0)


def test_a_chosen_file_must_be_of_its_kind(export):
    with pytest.raises(petlab.PetlabError, match="pifa is not a GE norm3d file"):
        open_export(export, norm=export / "pifa")
    with pytest.raises(petlab.PetlabError, match="norm is a GE norm3d file, not a scan"):
        open_export(export / "norm")


def test_a_norm_in_another_branch_of_the_export_is_named_and_not_used(export):
    for name, folder in (("list", "LST/LST_30501"), ("norm", "PTRAW/30001")):
        (export / folder).mkdir(parents=True)
        (export / name).rename(export / folder / name)
    scan = open_export(export / "LST/LST_30501/list")
    assert scan.normalisation is None
    assert str(export / "PTRAW/30001/norm") in scan.warnings[0]
    assert open_export(export).normalisation


def test_a_broken_file_is_only_a_warning_while_nothing_is_missing(export):
    cut(shutil.copy(export / "norm", export / "broken"))
    assert "broken is truncated" in open_export(export).warnings[0]


@pytest.mark.parametrize("name", ["norm", "pifa"])
def test_a_broken_file_that_may_be_a_missing_one_is_an_error(export, name):
    cut(export / name)
    with pytest.raises(petlab.PetlabError, match=f"{name} is truncated.*may be the scan's"):
        open_export(export)
    assert len(open_export(export, **{name: False}).files) == 2


def pack(path, how):
    content = path.read_bytes()
    if how == "zip":
        with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
            archive.writestr("inside", content)
    else:
        path.write_bytes(
            {"gzip": gzip.compress(content), "empty": b"", "truncated": content[:9000], "RDF8": RDF8}[how]
        )


@pytest.mark.parametrize("how", ["zip", "gzip", "empty", "truncated", "RDF8"])
def test_a_scan_that_cannot_be_read_is_refused_by_its_name_and_cause(export, how):
    pack(export / "list", how)
    for path in (export, export / "list"):
        with pytest.raises(petlab.PetlabError, match=f"list .*{how}"):
            petlab.open_scan(path)
    with pytest.raises(petlab.PetlabError, match=f"list .*{how}"):
        open_export(export)


@pytest.mark.parametrize("how", ["zip", "gzip", "empty", "RDF8"])
def test_a_norm_that_cannot_be_read_is_named(export, how):
    pack(export / "norm", how)
    (warning,) = open_export(export).warnings
    assert all(part in warning for part in (str(export / "norm"), how, "may be the scan's norm3d"))


def test_other_versions_are_refused_by_name(tmp_path):
    (tmp_path / "old").write_bytes(RDF8)
    with pytest.raises(petlab.PetlabError, match="RDF8"):
        open_export(wrap(tmp_path / "old"))
    with pytest.raises(petlab.PetlabError, match="RDF10"):
        open_export(write(tmp_path / "new", list_file(records([])), majorVersion=[10]))


def test_a_measured_view_without_a_header_is_refused(shared_data):
    for read in (open_export, describe, petlab.open_scan):
        with pytest.raises(
            petlab.PetlabError, match=r"rdf\.4\.1 is HDF5, but not a GE raw data file \(RDF\)"
        ):
            read(shared_data("ge-dmi-tof-view") / "rdf.4.1")


def test_every_file_is_described_as_json(export):
    facts = {path.name: json.loads(json.dumps(describe(path))) for path in export.iterdir()}
    assert {name: each["format"] for name, each in facts.items()} == {
        "list": "GE RDF9 list mode",
        "norm": "GE norm3d",
        "pifa": "GE PIFA",
    }
    assert facts["list"]["scanner"] == facts["norm"]["scanner"] == "GE Test bench"
    assert all(each["warnings"] == [] for each in facts.values())


@pytest.mark.parametrize("way", ["link", "external storage", "virtual"])
def test_data_in_another_file_is_not_followed(tmp_path, rows, way):
    data, name = records(rows), "ListData/listData"
    elsewhere = write(tmp_path / "elsewhere" / "list", list_file(data))
    (tmp_path / "elsewhere" / "bytes").write_bytes(data)
    with h5py.File(write(tmp_path / "list", list_file(data), listData=None), "a") as file:
        if way == "link":
            file[name] = h5py.ExternalLink(str(elsewhere), name)
        elif way == "virtual":
            layout = h5py.VirtualLayout((len(data),), "u1")
            layout[:] = h5py.VirtualSource(str(elsewhere), name, (len(data),))
            file.create_virtual_dataset(name, layout)
        else:
            file.create_dataset(name, (len(data),), "u1", external=str(elsewhere.with_name("bytes")))
    with pytest.raises(petlab.PetlabError, match=name):
        open_export(tmp_path / "list")
