"""Draw the conventions for docs/geometry.md: python scripts/geometry_figure.py PICTURE"""

import sys

import numpy as np
from matplotlib.figure import Figure
from matplotlib.patches import Arc, Circle

ANGLE = np.radians(25)
ACROSS = np.exp(1j * ANGLE)


def draw(axes, fan):
    def line(start, end, **style):
        ends = np.array([start, end]) * ACROSS
        axes.plot(ends.real, ends.imag, **style)

    def label(place, text, **style):
        axes.text((place * ACROSS).real, (place * ACROSS).imag, text, ha="center", va="center", **style)

    axes.add_patch(Circle((0, 0), 0.75, color="0.9"))
    for name, tip in (("x", (1.35, 0)), ("y", (0, 1.1))):
        axes.annotate(name, (0, 0), tip, arrowprops={"arrowstyle": "<-"}, ha="center", va="center")
    half = 1.4 if fan else 0.9
    for column in np.linspace(-half, half, 7):
        line(-2j if fan else column - 1.3j, column + 1.5j, color="C0", lw=0.6)
    line(-2j if fan else -1.3j, 1.5j, color="C3")
    line(-half + 1.5j, half + 1.5j, color="k", lw=3)
    line(0, 1.1, color="0.4", ls=":")
    axes.add_patch(Arc((0, 0), 1.2, 1.2, theta2=np.degrees(ANGLE)))
    label(0.9 * np.exp(-0.5j * ANGLE), "angle")
    for place, text, color in ((-half, "column 0", "k"), (0, "center", "C3"), (half, "last", "k")):
        label(place + 1.72j, text, rotation=np.degrees(ANGLE), color=color)
    if fan:
        label(-2.15j, "source")
        label(-0.13 - 1.05j, "source_origin", rotation=np.degrees(ANGLE) - 90, color="C3")
        label(-0.13 + 0.78j, "origin_detector", rotation=np.degrees(ANGLE) - 90, color="C3")
    axes.set(title="FanBeam" if fan else "ParallelBeam", aspect=1, xlim=(-2.4, 1.7), ylim=(-2.2, 2.4))
    axes.set_axis_off()


figure = Figure((9, 5), layout="constrained")
for fan, axes in enumerate(figure.subplots(1, 2)):
    draw(axes, fan)
figure.savefig(sys.argv[1])
