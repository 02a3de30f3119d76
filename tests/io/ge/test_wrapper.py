import struct
import tracemalloc

import numpy as np
import pytest
from ge_files import SMALL, dicom, histogram, sinogram_file, wrap, write

import petlab
from petlab.io.ge.description import describe
from petlab.io.ge.export import open_export

STYLES = ["explicit", "implicit", "unknown", "bare"]


@pytest.mark.parametrize("style", STYLES)
@pytest.mark.parametrize("block", [0x10, 0x12])
def test_wrapped_files_read_like_bare_ones(export, rows, ge_bins, style, block):
    bare = open_export(export)
    wrap(export / "list", style=style, block=block)
    wrap(export / "norm", raw_type=4, style=style, block=block)
    scan = open_export(export)
    np.testing.assert_array_equal(ge_bins(scan.events()), SMALL.bins(rows))
    np.testing.assert_array_equal(scan.normalisation.geometric, bare.normalisation.geometric)
    assert (scan.details["tracer"], scan.details["tracer_activity"]) == ("FDG", 185.5)


def test_a_wrapped_file_is_not_loaded_to_be_opened(tmp_path, rows):
    path = wrap(write(tmp_path / "s", sinogram_file(histogram(rows)) | {"Unknown": np.zeros(2**25, "u1")}))
    assert open_export(path).prompts == len(rows)
    tracemalloc.start()
    open_export(path)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2**22


@pytest.mark.parametrize("style", STYLES)
def test_the_well_counter_factor_is_reported_and_not_applied(export, style):
    before = open_export(export)
    record = [(0x19, 0x0B, "FL", struct.pack("<f", 4.062769)), (0x21, 0x01, "US", struct.pack("<H", 7))]
    (export / "wcc").write_bytes(dicom([*record, (0x19, 0x06, "LO", b"Quarterly ")], style))
    scan = open_export(export)
    assert scan.details["well_counter_not_applied"] == {
        str(export / "wcc"): {"activity_factor_3d": 4.062769, "well_counter_description": "Quarterly"}
    }
    assert describe(export / "wcc")["activity_factor_3d"] == 4.062769
    assert scan.normalisation.total() == before.normalisation.total()


def test_a_ct_sinogram_is_not_a_second_scan(export, rows):
    wrap(write(export / "ctac", sinogram_file(histogram(rows), tof=False)), scan_mode=5)
    assert open_export(export).files["emission"] == str(export / "list")


def test_a_ge_mr_image_with_the_same_private_numbers_is_not_raw_data(tmp_path):
    elements = [(0x21, 0x01, "US", struct.pack("<H", 7)), (0x23, 0x02, "SL", struct.pack("<i", 3))]
    (tmp_path / "mr").write_bytes(
        dicom(elements, sop_class="1.2.840.10008.5.1.4.1.1.4", creator="GEMS_STDY_01")
    )
    assert open_export(tmp_path) is None


def test_measured_pet_images_from_a_ge_scanner_are_not_raw_data(shared_data):
    assert describe(shared_data("ge-discovery-st") / "FDG_PET" / "image" / "1-001.dcm") is None


@pytest.mark.parametrize("kept", [300, 5000, -1])
def test_a_truncated_wrapper_is_refused(export, kept):
    path = wrap(export / "list")
    path.write_bytes(path.read_bytes()[:kept])
    with pytest.raises(petlab.PetlabError, match=r"list .*truncated"):
        open_export(path)
