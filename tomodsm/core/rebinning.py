"""Parallel views from a fan beam or an offset axis.

Each line through the object may have been measured twice, once from either side. It is read from
both, with shares that fade smoothly toward the ends of the detector and of each measured arc. One
rule thus gives a short scan its redundancy weights (Parker 1982) and an offset axis its blend (Wang 2002).
"""

from dataclasses import dataclass

import numpy as np

from tomodsm.axes import AnyShape, Array, Indices, PerColumn, PerView, Signals, Sinogram, Vector
from tomodsm.core.padding import padded
from tomodsm.core.weights import Circle
from tomodsm.geometry import ScanGeometry
from tomodsm.numerics.jit import kernel

BySide = Array  # (side, column)
RayDirections = Array  # (view, side, column)
RayShares = Array  # (view, side, column, 2)

# Empirical:
_TAPS = 6  # Lanczos interpolation along the detector: a linear one would blur a second time.
_FADE = np.radians(10)


@dataclass(frozen=True, eq=False)
class Rebinning:
    """A linear map. Side 0 is the ray itself and side 1 its reverse."""

    direction: Array  # (measured view): its direction once repeats are averaged.
    column: Array  # (side, column): the first measured column that it is interpolated from.
    taps: Array  # (side, column, tap)
    earlier: Array  # (view, side, column): the direction just before the ray.
    shares: Array  # (view, side, column, 2): for that direction and the next.
    margin: int = 0  # Columns by which the measured views are first continued, to each side.

    @classmethod
    def of(
        cls, scan: ScanGeometry, circle: Circle, angles: PerView, offsets: PerColumn, taper: float, offset_axis: bool
    ) -> tuple["Rebinning", Sinogram]:
        """Return the map to rays at `angles` and `offsets`, and how far each ray counts as measured."""
        position = scan.column(np.stack([offsets, -offsets]))
        turn = np.array([[0], [np.pi]]) - scan.rays(position)[0]
        inside = np.minimum(position + 0.5, scan.columns - 0.5 - position)
        blend = max(min(scan.center, scan.columns - 1 - scan.center), 1)
        # Past the detector's end the view's continuation stands in, unless the reverse ray is there to ask.
        trust = np.where(inside > 0, smoothstep(inside / blend) + 1e-3, 0 if offset_axis else 1e-4)
        earlier = np.empty((len(angles), *position.shape), np.int32)
        shares = np.empty((*earlier.shape, 2), np.float32)
        measured = np.empty(earlier.shape[::2], np.float32)
        starts = circle.angles - circle.angles[0]
        _share(
            np.append(starts, 2 * np.pi), circle.gap, _fade(circle), circle.step, taper,
            angles - circle.angles[0], turn, trust, not scan.divergence, np.empty(turn.shape),
            earlier, shares, measured,
        )  # fmt: skip
        margin = 0 if offset_axis else max(int(np.ceil(-inside.min())), 0)
        return cls(
            circle.direction, *_lanczos(position + margin, scan.columns + 2 * margin), earlier, shares, margin
        ), measured

    @classmethod
    def repeating(cls, source: Indices, views: int, columns: int) -> "Rebinning":
        """Return the map that shows the measured views `source` as they are."""
        earlier = np.repeat(source.astype(np.int32)[:, None, None], columns, 2)
        shares = np.tile(np.array([1, 0], np.float32), (*earlier.shape, 1))
        return cls(np.arange(views), np.arange(columns)[None], np.ones((1, columns, 1), np.float32), earlier, shares)

    def apply(self, sinogram: Sinogram, noise: float) -> Sinogram:
        sinogram = padded(sinogram, noise, self.margin)[0] if self.margin else sinogram
        out = np.zeros(self.earlier.shape[::2], np.float32)
        scale = (1 / np.bincount(self.direction)).astype(np.float32)
        lines = np.zeros((len(scale) + 1, self.earlier.shape[2]), np.float32)
        view = np.zeros(max(sinogram.shape[1], _TAPS), np.float32)
        _resample(sinogram, self.direction, scale, self.column[0], self.taps[0], view, lines)
        _gather(lines, self.earlier, self.shares, 0, out)
        if np.array_equal(self.taps[1], self.taps[0, ::-1]) and np.array_equal(self.column[1], self.column[0, ::-1]):
            lines = np.ascontiguousarray(lines[:, ::-1])
        else:
            lines[:] = 0
            _resample(sinogram, self.direction, scale, self.column[1], self.taps[1], view, lines)
        _gather(lines, self.earlier, self.shares, 1, out)
        return out


def smoothstep(x: AnyShape) -> AnyShape:
    return np.sin(np.pi / 2 * np.clip(x, 0, 1)) ** 2


def _fade(circle: Circle) -> Vector:
    """Return each direction's trust, which falls toward the ends of its arc; the first is repeated."""
    trust = np.ones(len(circle.angles))
    for edge in np.flatnonzero(circle.gap | np.roll(circle.gap, 1)):
        apart = np.abs((circle.angles - circle.angles[edge] + np.pi) % (2 * np.pi) - np.pi)
        trust = np.minimum(trust, smoothstep(apart / _FADE) + 1e-2)
    return np.append(trust, trust[0])


def _lanczos(position: BySide, columns: int) -> tuple[BySide, Array]:
    """Return the first column that each position is interpolated from, and the (side, column, tap) weights."""
    position = np.clip(position, 0, columns - 1)
    nodes = np.floor(position).astype(np.intp)[..., None] + np.arange(_TAPS) - (_TAPS // 2 - 1)
    weights = np.sinc(nodes - position[..., None]) * np.sinc((nodes - position[..., None]) / (_TAPS / 2))
    first = np.clip(nodes[..., 0], 0, max(columns - _TAPS, 0))
    folded = (np.clip(nodes, 0, columns - 1) - first[..., None])[..., None] == np.arange(_TAPS)
    taps = (weights[..., None] * folded).sum(-2)
    return first, (taps / taps.sum(-1, keepdims=True)).astype(np.float32)


@kernel
def _share(
    starts: Vector, gap: Vector, fade: Vector, step: float, taper: float, angles: PerView, turn: BySide,
    detector: BySide, prefer_direct: bool, trust: BySide, earlier: RayDirections, shares: RayShares, measured: Sinogram,
) -> None:  # fmt: skip
    """Write, for each parallel ray, the directions that it lies between, their shares, and how far it was measured.

    `starts`, `gap` and `fade` are for each direction round the circle. `detector` is the trust in each column.
    """
    measured[:] = 0
    ends, one = starts[1:], np.uintp(1)
    for view in range(len(angles)):
        for side in range(2):
            base = angles[view] % (2 * np.pi)
            k = np.uintp((base + turn[side, 0]) % (2 * np.pi) / (2 * np.pi) * (len(gap) - 1))  # A first guess.
            for m in range(turn.shape[1]):
                angle = base + turn[side, m]
                angle -= 2 * np.pi * np.floor(angle / (2 * np.pi))
                while k < len(gap) - 1 and angle >= ends[k]:
                    k += one
                while k > 0 and angle < starts[k]:
                    k -= one
                later = (angle - starts[k]) / (ends[k] - starts[k])
                seen = 1.0
                arc = fade[k] + later * (fade[k + one] - fade[k])
                if gap[k]:  # The views at its edges are repeated into it, and fade out.
                    width = ends[k] - starts[k]
                    reach = min(max(taper, step), width)
                    early = max(1 - later * width / reach, 0)
                    late = max(1 - (1 - later) * width / reach, 0)
                    seen = early + late
                    arc = 1e-2 / (1 + (min(later, 1 - later) * width / step) ** 2)
                    later = late / seen if seen > 0 else np.round(later)
                trust[side, m] = arc * detector[side, m]
                earlier[view, side, m], shares[view, side, m, 1] = k, later
                if detector[side, m] > 0:
                    measured[view, m] = min(measured[view, m] + seen, 1)
        for m in range(turn.shape[1]):
            direct, reverse = trust[0, m], trust[1, m]
            if prefer_direct:  # A parallel view needs no interpolation, and its reverse may.
                reverse *= max(1 - direct, 0)
            part = direct / (direct + reverse)
            for side, whole in enumerate((part, 1 - part)):
                shares[view, side, m, 1] *= whole
                shares[view, side, m, 0] = whole - shares[view, side, m, 1]


@kernel
def _resample(
    sinogram: Sinogram,
    direction: PerView,
    scale: Vector,
    column: Indices,
    taps: Signals,
    view: PerColumn,
    lines: Sinogram,
) -> None:
    """Add each view, interpolated along the detector, to its direction's line."""
    for k in range(len(sinogram)):
        for j in range(sinogram.shape[1]):
            view[j] = sinogram[k, j] * scale[direction[k]]
        line = lines[direction[k]]
        for m in range(len(line)):
            value = line[m]
            for tap in range(_TAPS):
                value += taps[m, tap] * view[np.uintp(column[m] + tap)]
            line[m] = value
    for m in range(lines.shape[1]):
        lines[-1, m] = lines[0, m]


@kernel
def _gather(lines: Sinogram, earlier: RayDirections, shares: RayShares, side: int, out: Sinogram) -> None:
    for view in range(len(out)):
        directions, parts, target = earlier[view, side], shares[view, side], out[view]
        for m in range(len(target)):
            k = np.uintp(directions[m])
            target[m] += parts[m, 0] * lines[k, m] + parts[m, 1] * lines[k + np.uintp(1), m]
