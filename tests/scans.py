"""Small scans whose counts are closed-form line integrals, so that no projector has made them."""

import dataclasses

import numpy as np

from petlab import Events, Grid, Image, Scan, Scanner, SinogramLayout

SCANNER = Scanner.cylinder(
    128, 10, radius_mm=160, fov_mm=220, ring_pitch_mm=8, view_offset_deg=-6, rings_per_block=5, ring_gap_mm=3
)
WATER = 0.0096


def every_line(scanner=SCANNER):
    layout = SinogramLayout(scanner, span=1, tof=False)
    return Events.from_sinogram(np.ones(layout.shape), layout)


def ball_chords(lines, centre, radius):
    a, b = lines.ends_mm()
    distance = np.linalg.norm(np.cross(centre - a, b - a), axis=1) / np.linalg.norm(b - a, axis=1)
    return 2 * np.sqrt(np.maximum(radius**2 - distance**2, 0))


def cylinder_chords(lines, radius, centre=(0, 0)):
    a, b = lines.ends_mm()
    flat = np.linalg.norm((b - a)[:, :2], axis=1)
    distance = np.cross([*centre, 0] - a, b - a)[:, 2] / flat
    return 2 * np.sqrt(np.maximum(radius**2 - distance**2, 0)) * np.linalg.norm(b - a, axis=1) / flat


def water_cylinder(radius, centre=(0, 0), length=200):
    grid = Grid((120, 120, 2), (2, 2, length / 2))
    x, y, _ = grid.mesh_mm()
    share = np.clip((radius - np.hypot(x - centre[0], y - centre[1])) / 2 + 0.5, 0, 1)
    return Image(np.broadcast_to(WATER * share, grid.shape), grid, "1/mm")


def scan_of(lines, counts, duration_s=1.0, **fields):
    events = dataclasses.replace(lines, counts=counts)[counts > 0]
    return Scan(scanner=lines.scanner, duration_s=duration_s, stream=lambda: [events], **fields)


def centre_of(image, near, radius):
    mesh = image.grid.mesh_mm()
    weights = image.array * (sum((axis - at) ** 2 for axis, at in zip(mesh, near, strict=True)) < radius**2)
    return np.array([np.sum(weights * axis) / weights.sum() for axis in mesh])
