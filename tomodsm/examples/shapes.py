"""Shapes on [-1, 1]^2 whose line integrals are known exactly."""

from dataclasses import dataclass

import numpy as np

from tomodsm.axes import AnyShape


@dataclass(frozen=True)
class Ellipse:
    x: float
    y: float
    a: float
    b: float
    tilt: float = 0.0

    def chord(self, theta: AnyShape, t: AnyShape) -> AnyShape:
        reach2 = (self.a * np.cos(theta - self.tilt)) ** 2 + (self.b * np.sin(theta - self.tilt)) ** 2
        s = t - self.x * np.cos(theta) - self.y * np.sin(theta)
        return 2 * self.a * self.b * np.sqrt(np.maximum(reach2 - s * s, 0)) / reach2

    def value(self, x: AnyShape, y: AnyShape) -> AnyShape:
        cos = np.cos(self.tilt)
        sin = np.sin(self.tilt)
        x = x - self.x
        y = y - self.y
        return ((x * cos + y * sin) / self.a) ** 2 + ((y * cos - x * sin) / self.b) ** 2 <= 1


@dataclass(frozen=True)
class Polygon:
    """Convex, with its corners in anticlockwise order."""

    corners: tuple[tuple[float, float], ...]

    def _sides(self) -> list[tuple[float, float, float]]:
        pairs = zip(self.corners, self.corners[1:] + self.corners[:1], strict=True)
        return [(y1 - y0, x0 - x1, y1 * x0 - x1 * y0) for (x0, y0), (x1, y1) in pairs]

    def chord(self, theta: AnyShape, t: AnyShape) -> AnyShape:
        enter = np.array(-np.inf)
        leave = np.array(np.inf)
        for nx, ny, offset in self._sides():
            rate = ny * np.cos(theta) - nx * np.sin(theta)
            rate = np.where(abs(rate) < 1e-12, 1e-12, rate)
            hit = (offset - t * (nx * np.cos(theta) + ny * np.sin(theta))) / rate
            leave = np.where(rate > 0, np.minimum(leave, hit), leave)
            enter = np.where(rate < 0, np.maximum(enter, hit), enter)
        return np.maximum(leave - enter, 0)

    def value(self, x: AnyShape, y: AnyShape) -> AnyShape:
        return np.all([nx * x + ny * y <= offset for nx, ny, offset in self._sides()], axis=0)


@dataclass(frozen=True)
class Blob:
    """A Gaussian, for textures that are not piecewise constant."""

    x: float
    y: float
    sigma: float

    def chord(self, theta: AnyShape, t: AnyShape) -> AnyShape:
        s = t - self.x * np.cos(theta) - self.y * np.sin(theta)
        return np.sqrt(2 * np.pi) * self.sigma * np.exp(-0.5 * np.minimum((s / self.sigma) ** 2, 100))

    def value(self, x: AnyShape, y: AnyShape) -> AnyShape:
        return np.exp(-0.5 * ((x - self.x) / self.sigma) ** 2) * np.exp(-0.5 * ((y - self.y) / self.sigma) ** 2)


Shape = Ellipse | Polygon | Blob


def disc(x: float, y: float, radius: float) -> Ellipse:
    return Ellipse(x, y, radius, radius)


def box(x: float, y: float, a: float, b: float, tilt: float = 0.0) -> Polygon:
    """Return the rectangle of half-sides `a` and `b` about (x, y)."""
    corners = complex(x, y) + np.exp(1j * tilt) * np.array([-a - 1j * b, a - 1j * b, a + 1j * b, -a + 1j * b])
    return Polygon(tuple((z.real, z.imag) for z in corners))
