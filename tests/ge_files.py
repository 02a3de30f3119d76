"""Writes GE files from the published description of the format, with no code of petlab's."""

import math
import struct
from dataclasses import dataclass

import h5py
import numpy as np

FIRST_MS = 4255


@dataclass(frozen=True)
class Machine:
    """The numbers in a header. The default is a small scanner, which no table of models knows."""

    name: str = "Test bench"
    modules: int = 8
    blocks_around: int = 2
    crystals_per_block: int = 4
    blocks_along: int = 2
    rings_per_block: int = 3
    diameter: float = 300.0
    length: float = 38.0
    ring_gap: float = 2.0
    pitch: float = 0.095
    offset: float = -19.0
    fov_cm: int = 20
    extra: int = 1
    radial: int = 35
    neg: int = 52
    pos: int = 52
    mashing: int = 7
    unit_ns: float = 0.02
    fwhm: float = 300.0

    @property
    def per_module(self):
        return self.blocks_around * self.crystals_per_block

    @property
    def crystals(self):
        return self.modules * self.per_module

    @property
    def rings(self):
        return self.blocks_along * self.rings_per_block

    @property
    def planes(self):
        return self.rings**2 - self.rings + 1

    @property
    def tof_bins(self):
        return (self.neg + self.pos + 1) // self.mashing

    def xyz(self, crystal, ring):
        theta = math.radians(self.offset) + crystal // self.per_module * 2 * math.pi / self.modules
        theta = theta + crystal % self.per_module * self.pitch
        ring_pitch = (self.length - (self.blocks_along - 1) * self.ring_gap) / self.rings
        z = (ring - (self.rings - 1) / 2) * ring_pitch
        z = z + (ring // self.rings_per_block - (self.blocks_along - 1) / 2) * self.ring_gap
        return np.stack([self.diameter / 2 * np.sin(theta), -self.diameter / 2 * np.cos(theta), z], axis=-1)

    def bins(self, rows):
        """View, plane, radial bin and TOF bin of rows of (crystal hi, ring hi, crystal lo, ring lo, dt)."""
        c_hi, r_hi, c_lo, r_lo, dt = np.transpose(rows)
        n, r = self.crystals, self.rings
        sign = np.where((n // 2 <= c_hi + c_lo) & (c_hi + c_lo < 3 * n // 2), 1, -1)
        d = sign * (r_lo - r_hi)
        k = abs(d) // 2
        first = np.where(d > 0, (4 * k - 2) * r - 4 * k**2 + 2 * k + 1, 4 * k * r - 4 * k**2 - 2 * k)
        plane = np.where(k == 0, 0, first - 2 * k) + r_hi + r_lo
        radial = sign * (c_hi - c_lo - n // 2) + (self.radial - 1) // 2
        return (c_hi + c_lo + n // 2) % n // 2, plane, radial, (self.neg + sign * dt) // self.mashing

    def inside(self, rows):
        radial = self.bins(rows)[2]
        return rows[(radial >= 0) & (radial < self.radial)]

    def random_rows(self, rng, count):
        crystals = np.sort(rng.integers(self.crystals, size=(2, 4 * count)), axis=0)
        rings = rng.integers(self.rings, size=(2, 4 * count))
        dt = rng.integers(-self.neg, self.pos + 1, 4 * count)
        return self.inside(np.column_stack([crystals[1], rings[1], crystals[0], rings[0], dt]))[:count]

    def rows_from(self, rng, points):
        """Back-to-back photons from points in the gantry, each given to the nearest crystal."""
        phi, slope = rng.uniform(0, 2 * np.pi, len(points)), rng.uniform(-1, 1, len(points)) * 0.2
        way = np.column_stack([np.cos(phi), np.sin(phi), slope])
        along = (points[:, :2] * way[:, :2]).sum(axis=1)
        root = np.sqrt(along**2 + self.diameter**2 / 4 - (points[:, :2] ** 2).sum(axis=1))
        around = self.xyz(np.arange(self.crystals), np.zeros(self.crystals, int))[:, :2]
        ring_z = self.xyz(np.zeros(self.rings, int), np.arange(self.rings))[:, 2]
        columns, seen = [], True
        for distance in (root - along, -root - along):
            hit = points + distance[:, None] * way
            columns += [(hit[:, :2] @ around.T).argmax(axis=1), abs(hit[:, 2:] - ring_z).argmin(axis=1)]
            seen = seen & (abs(hit[:, 2]) < self.length / 2)
        nearer_first_mm = along + rng.normal(0, self.fwhm * 0.15 / 2.355, len(points))
        rows = np.column_stack([*columns, np.round(nearer_first_mm / (self.unit_ns * 149.896)).astype(int)])
        rows = np.where(rows[:, :1] > rows[:, 2:3], rows, rows[:, [2, 3, 0, 1, 4]] * [1, 1, 1, 1, -1])
        return self.inside(rows[seen & (abs(rows[:, 4]) <= self.pos)])

    def header(self, seconds):
        whole = {
            "SystemGeometry/radialCrystalsPerBlock": self.crystals_per_block,
            "SystemGeometry/radialBlocksPerUnit": self.blocks_around,
            "SystemGeometry/radialUnitsPerModule": 1,
            "SystemGeometry/radialModulesPerSystem": self.modules,
            "SystemGeometry/axialCrystalsPerBlock": self.rings_per_block,
            "SystemGeometry/axialBlocksPerUnit": 1,
            "SystemGeometry/axialUnitsPerModule": self.blocks_along,
            "SystemGeometry/axialModulesPerSystem": 1,
            "AcqParameters/EDCATParameters/coinOutputMode": 802,
            "AcqParameters/EDCATParameters/posCoincidenceWindow": self.pos,
            "AcqParameters/EDCATParameters/negCoincidenceWindow": self.neg,
            "AcqParameters/EDCATParameters/lower_energy_limit": 425,
            "AcqParameters/EDCATParameters/upper_energy_limit": 650,
            "AcqParameters/EDCATParameters/transAxialFOV": self.fov_cm,
            "AcqParameters/RxScanParameters/tofCompressionFactor": self.mashing,
            "AcqParameters/RxScanParameters/extraRsForTFOV": self.extra,
            "AcqParameters/BackEndAcqFilters/maxRingDiff": self.rings - 1,
            "AcqParameters/LandmarkParameters/patientEntry": 0,
            "AcqParameters/LandmarkParameters/patientPosition": 0,
            "AcqStats/frameDuration": round(1000 * seconds),
            "AcqStats/scanStartTime": 1_600_000_000,
            "AcqStats/frameStartTime": 1_600_000_000,
            "RDFConfiguration/fileVersion/majorVersion": 9,
            "RDFConfiguration/isListFile": 0,
        }
        real = {
            "SystemGeometry/effectiveRingDiameter": self.diameter,
            "SystemGeometry/detectorAxialSize": self.length,
            "SystemGeometry/axialBlockGap": self.ring_gap,
            "SystemGeometry/transaxial_crystal_0_offset": self.offset,
            "SystemGeometry/interCrystalPitch": self.pitch,
            "SystemGeometry/interBlockPitch": 2 * math.pi / self.modules - self.per_module * self.pitch,
            "SystemGeometry/timingResolutionInPico": self.fwhm,
            "AcqParameters/EDCATParameters/coincTimingPrecision": self.unit_ns,
            "ExamData/halfLife": 6586.2,
            "ExamData/positronFraction": 0.967,
        }
        text = {"manufacturer": "GE MEDICAL SYSTEMS", "scannerDesc": self.name, "radionuclideName": "18F"}
        return {
            **{f"HeaderData/{name}": np.array([value], "u4") for name, value in whole.items()},
            **{f"HeaderData/{name}": np.array([value], "f4") for name, value in real.items()},
            **{f"HeaderData/ExamData/{name}": np.array([value], "S64") for name, value in text.items()},
        }


SMALL = Machine()
SIGNA = Machine(
    "Signa PET/MR", 28, 4, 4, 5, 9, 640.6, 250.2, 2.8, 0.01259, -5.23, 60, 3, 357, 175, 175, 13, 0.01302, 0
)


def discovery_mi(blocks):
    length = blocks * 9 * 5.31556 + (blocks - 1) * 2.8
    sizes = (34, 4, 4, blocks, 9, 761.12, length, 2.8, 4.03125 / 380.56, -4.399, 70, 3, 415)
    return Machine("Discovery MI", *sizes, 188, 188, 13, 0.01302, 375.4)


def write(path, datasets, **changes):
    """A keyword replaces the dataset whose path ends in it; None leaves it out."""
    datasets = dict(datasets)
    for ending, value in changes.items():
        (name,) = (name for name in datasets if name.endswith("/" + ending))
        datasets[name] = value
    path.parent.mkdir(parents=True, exist_ok=True)
    with h5py.File(path, "w") as file:
        for name, value in datasets.items():
            if value is not None:
                file[name] = value
    return path


def marker(ms, stride=6):
    return struct.pack("<HI", {6: 1, 8: 2, 16: 3}[stride], ms % 2**32).ljust(stride, b"\xa5")


def coincidences(rows, stride=6, flags=0):
    return b"".join(
        struct.pack(
            "<hHH", dt * 128 + flags * 8 + {6: 5, 8: 6, 16: 7}[stride], c_hi * 64 + r_hi, c_lo * 64 + r_lo
        ).ljust(stride, b"\xa5")
        for c_hi, r_hi, c_lo, r_lo, dt in np.asarray(rows).tolist()
    )


def records(rows, seconds=2, stride=6):
    """The rows in equal parts, with a marker every 100 ms."""
    parts = np.array_split(rows, round(10 * seconds))
    listed = (marker(FIRST_MS + 100 * k, stride) + coincidences(part, stride) for k, part in enumerate(parts))
    return b"".join(listed) + marker(FIRST_MS + round(1000 * seconds), stride)


def list_file(data, machine=SMALL, seconds=2, singles=()):
    return {
        **machine.header(seconds),
        "HeaderData/RDFConfiguration/isListFile": [1],
        "HeaderData/ListHeader/isListCompressed": [0],
        "HeaderData/ListHeader/firstTmAbsTimeStamp": [FIRST_MS],
        "ListData/listData": np.frombuffer(data, "u1"),
        **_singles(singles),
    }


def histogram(rows, machine=SMALL):
    """Counts as [view, plane, TOF bin, radial bin]."""
    view, plane, radial, tof_bin = machine.bins(rows)
    counts = np.zeros((machine.crystals // 2, machine.planes, machine.tof_bins, machine.radial), "u2")
    np.add.at(counts, (view, plane, tof_bin, radial), 1)
    return counts


def sinogram_file(counts, machine=SMALL, seconds=2, singles=(), tof=True):
    """With TOF, each view declares one shape and holds its values in the order of the reverse."""
    group = "3D_TOF_Sinogram" if tof else "3D_Sinogram"
    views = [view.T.reshape(view.shape) if tof else view.sum(axis=1, dtype="u4") for view in counts]
    return {
        **machine.header(seconds),
        "HeaderData/Sorter/Segment2/compDataSegSize": [0],
        **{f"SegmentData/Segment2/{group}/view{v + 1}": view for v, view in enumerate(views)},
        **_singles(singles),
    }


def norm_file(rng, machine=SMALL, per_plane=True):
    """Random factors without any symmetry, and a scale of its own for each slice."""
    count, rows = (machine.per_module, machine.planes) if per_plane else (1, machine.per_module)
    slices = rng.integers(1000, 9000, (count, rows, machine.radial), "u2")
    return {
        **machine.header(0),
        "3DCrystalEfficiency/crystalEfficiency": rng.uniform(
            0.8, 1.3, (machine.rings, 2 * machine.crystals)
        ).astype("f4"),
        **{f"SegmentData/Segment4/3D_Norm_Correction/slice{k + 1}": table for k, table in enumerate(slices)},
        "ScaleFactors/Segment4/scaleFactors": rng.uniform(5e-4, 9e-4, count).astype("f4"),
        "HeaderData/Sorter/Segment4/dimension3Size": [count],
    }


def efficiency(norm, rows, machine=SMALL):
    """What a norm file says of each row's pair of crystals."""
    view, plane, radial, _ = machine.bins(rows)
    slices = np.array([table for name, table in norm.items() if "/slice" in name], float)
    slices *= np.reshape(norm["ScaleFactors/Segment4/scaleFactors"], (-1, 1, 1))
    phase = view % machine.per_module
    geometric = slices[phase, plane, radial] if len(slices) > 1 else slices[0, phase, radial]
    crystals = norm["3DCrystalEfficiency/crystalEfficiency"]
    return 1 / (geometric * crystals[rows[:, 1], rows[:, 0]] * crystals[rows[:, 3], rows[:, 2]])


def pifa_file(mu=None, field_mm=200.0, table_mm=-100.0):
    """`mu` is indexed [z, y, x]."""
    mu = np.full((2 * SMALL.rings - 1, 8, 8), 0.001, "f4") if mu is None else mu
    values = {"ctacDfov": field_mm, "xMatrix": mu.shape[2], "zMatrix": len(mu), "tableLocation": table_mm}
    return {"/PifaData": mu, **{f"HeaderData/{name}": [value] for name, value in values.items()}}


def dicom(elements, style="explicit", sop_class="1.2.840.113619.4.30", creator="GEMS_PETD_01", block=0x10):
    """DICOM bytes with private `elements`: (group, element within the block, VR, value)."""

    def encoded(group, element, vr, value, explicit):
        value += b"\0" * (len(value) % 2)
        tag = struct.pack("<HH", group, element)
        if not explicit:
            return tag + struct.pack("<I", len(value)) + value
        is_long = vr in ("OB", "UN")
        return tag + vr.encode() + struct.pack("<xxI" if is_long else "<H", len(value)) + value

    listed = [(0x08, 0x16, "UI", sop_class.encode()), (0x08, 0x70, "LO", b"GE MEDICAL SYSTEMS")]
    listed += [(group, block, "LO", creator.encode()) for group in {element[0] for element in elements}]
    listed += [
        (g, block * 256 + e, "UN" if style == "unknown" else vr, value) for g, e, vr, value in elements
    ]
    explicit = style in ("explicit", "unknown")
    body = b"".join(encoded(*element, explicit) for element in sorted(listed))
    syntax = encoded(2, 0x10, "UI", b"1.2.840.10008.1.2" + b".1" * explicit, True)
    meta = encoded(2, 0, "UL", struct.pack("<I", len(syntax)), True) + syntax
    return body if style == "bare" else bytes(128) + b"DICM" + meta + body


def wrap(path, raw_type=3, scan_mode=0, **options):
    """Put a file inside a DICOM wrapper, in place."""
    elements = [
        (0x09, 0x19, "SL", struct.pack("<i", scan_mode)),
        (0x09, 0x36, "LO", b"FDG "),
        (0x09, 0x38, "FL", struct.pack("<f", 185.5)),
        (0x21, 0x01, "US", struct.pack("<H", raw_type)),
        (0x23, 0x02, "OB", path.read_bytes()),
    ]
    path.write_bytes(dicom(elements, **options))
    return path


def _singles(samples):
    return {
        "HeaderData/SinglesHeader/numValidSamples": [len(samples)],
        **{
            f"Singles/CrystalSingles/sample{k + 1}": np.asarray(counts, "u4")
            for k, counts in enumerate(samples)
        },
    }
