"""The phantom of the paper's Example 6, with exact plane integrals. Lengths are in sides of the cube."""

import numpy as np

from tomodsm.transforms.solid_domain import axes, box_below

_BOXES = [(0.3, (0, 0, 0), (1, 1, 1)), (0.2, (-0.2, 0.0, 0.1), (0.25, 0.5, 0.3))]  # Value, middle, sides.
_BALLS = [(0.2, (0.2, 0.17, -0.1), 0.15), (0.2, (0.2, -0.17, -0.1), 0.15)]  # Value, middle, radius.


def spiral_normals(count):
    """Return directions spread evenly over a hemisphere."""
    height, turn = (np.arange(count) + 0.5) / count, np.arange(count) * np.pi * (3 - np.sqrt(5))
    return np.column_stack([height, np.sqrt(1 - height**2) * np.cos(turn), np.sqrt(1 - height**2) * np.sin(turn)])


def volume(size, background=True):
    fine = np.ix_(*axes((2 * size,) * 3, 0.5 / size))
    out = np.zeros((2 * size,) * 3, np.float32)
    for value, middle, sides in _BOXES[not background :]:
        a, b, c = (np.abs(x - m) <= side / 2 for x, m, side in zip(fine, middle, sides, strict=True))
        out += value * (a & b & c)
    for value, middle, radius in _BALLS:
        out += value * (sum((x - m) ** 2 for x, m in zip(fine, middle, strict=True)) <= radius**2)
    return out.reshape(size, 2, size, 2, size, 2).mean((1, 3, 5))


def plane_integrals(normals, size, offsets, background=True):
    """Return (normal, offset) integrals in voxels, each the mean over its detector pixel."""
    edges, below = (np.arange(offsets + 1) - offsets / 2) / size, np.zeros((len(normals), offsets + 1))
    for value, middle, sides in _BOXES[not background :]:
        below += value * np.prod(sides) * np.array([box_below(edges - n @ middle, n * sides) for n in normals])
    for value, middle, radius in _BALLS:
        t = np.clip(edges - (normals @ middle)[:, None], -radius, radius)
        below += value * np.pi * (radius**2 * t - t**3 / 3)
    return (np.diff(below) * size**3).astype(np.float32)


def hamming_fbp(data, normals, size):
    """Return textbook filtered back-projection, for normals that are evenly spread."""
    offsets = data.shape[1]
    frequency = np.fft.rfftfreq(4 * offsets)
    gain = 2 * np.pi / len(normals) * frequency**2 * (0.54 + 0.46 * np.cos(2 * np.pi * frequency))
    rows = np.fft.irfft(np.fft.rfft(data, 4 * offsets) * gain)[:, :offsets]
    a, b, c = np.ix_(*axes((size,) * 3, 1))
    out, t = np.zeros((size,) * 3), np.arange(offsets) - (offsets - 1) / 2
    for normal, row in zip(normals, rows, strict=True):
        out += np.interp(normal[0] * a + normal[1] * b + normal[2] * c, t, row)
    return out
