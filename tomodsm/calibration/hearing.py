"""What the judge says of one coarse scan, under the given geometry and under others."""

import functools
import math
from dataclasses import dataclass, replace

import numpy as np

from tomodsm.calibration.coarse import CoarseScan
from tomodsm.calibration.judge import FEWEST, STEPS, Forgiven, Verdict, verdict
from tomodsm.core.views import widens_field
from tomodsm.preparation.layout import Layout
from tomodsm.rows import InMemory
from tomodsm.survey.rows import Sample, evenly

_PIXELS = 32  # Limit: along a side of a frame.
_VIEWS, _HELIX_TURNS = 90, 1.5  # Limits.
# Empirical, from trials on right and wrong geometries:
SCREENING_STEPS = 4  # A fit of so few steps tells which guesses are worth a whole one.
FAR = 1.3  # The sure gain of a geometry that fits far better.
_SOUND = 1.5  # Noise alone left about 1.3. Below this misfit no other geometry is tried.
_AS_MUCH = 1.15  # Shifts of single views also take up some noise, and some of the model's own error.
_SETTLED = 0.3  # Coarse pixels. A smaller miss of the centre is as good as linear, and the judge allows for it.
_STEADIER = 2  # Times by which moving the frames must lower their change from one to the next.
_MOVED, _CORRELATED = 0.12, 4  # Of the misfit, beyond chance; and the pixels that count as one.


@dataclass(frozen=True, eq=False)
class Hearing:
    """A coarse scan, about a first guess at its centre, and what the judge says of geometries for it."""

    coarse: CoarseScan
    pixels: int = _PIXELS
    forgiven: Forgiven = "axis"

    @property
    def is_possible(self) -> bool:
        return min(self.coarse.values.shape[1:]) >= FEWEST and not self.coarse.layout.given

    @functools.cached_property
    def given(self) -> Verdict:
        return self.of(self.coarse.layout)

    @property
    def is_sound(self) -> bool:
        return self.given.misfit < _SOUND

    def explains_all(self, guess: Verdict) -> bool:
        """Return whether a guess explains as much as views that have moved could."""
        return guess.misfit < _AS_MUCH * self._forgiving.given.misfit

    @property
    def steadied(self) -> "Hearing":
        """One that forgives each view's shift. If they are large, each frame is first moved onto the one before."""
        forgiving = self._forgiving
        steadied = replace(forgiving, coarse=self.coarse.steadied())
        is_steadier = self.coarse.change > _STEADIER * steadied.coarse.change
        return steadied if is_steadier or steadied.given.misfit < forgiving.given.misfit else forgiving

    @functools.cached_property
    def _forgiving(self) -> "Hearing":
        return replace(self, forgiven="views")

    @property
    def shows_motion(self) -> bool:
        return self.is_moving(self.given)

    def is_moving(self, heard: Verdict) -> bool:
        """Return whether shifts of single views would explain more of a misfit than by chance."""
        return heard.moved > _MOVED + _CORRELATED / self.small[0].values[:, 0].size

    @property
    def tilt(self) -> float:
        """The degrees by which the axis still seems to tilt, or 0."""
        down, across = self.small[0].binning
        return math.degrees(math.atan(self.given.rise * down / across))

    @property
    def radius(self) -> float:
        """The field's, in the scan's own pixels."""
        layout = self.coarse.layout
        return max(layout.axis_column, layout.shape[2] - layout.axis_column)

    def of(self, layout: Layout, is_turned: bool = False, steps: int = STEPS) -> Verdict:
        """The centre was found for the given geometry, so it is moved to suit this one."""
        coarse, noise = self.small
        if is_turned:
            coarse = replace(coarse, values=np.ascontiguousarray(coarse.values.T), binning=coarse.binning[::-1])
        columns, center, heard = layout.shape[2], layout.axis_column, []
        for _ in range(3):
            try:
                found = verdict(
                    replace(coarse, layout=layout.with_beam(center=center)), noise, forgiven=self.forgiven, steps=steps
                )
            except ValueError:  # No scanner has that geometry.
                break
            heard.append(found)
            if abs(found.shift) < _SETTLED:
                break
            center = float(np.clip(center + found.shift * coarse.binning[1], 0, columns - 1))
        return min(heard, key=lambda each: each.misfit, default=None) or Verdict(np.full(1, 1e12), 0, 0)

    @functools.cached_property
    def small(self) -> tuple[CoarseScan, float]:
        """The views and the pixels that are judged, and their noise."""
        coarse, rays = self.coarse, self.coarse.layout.rays
        (rows, _, columns), angles = coarse.values.shape, coarse.layout.angles[coarse.views]
        some = np.argsort(angles)
        if rays.travel:  # Of a helix, a part that holds the sample serves.
            projector = coarse.projector
            middle = Sample.of(projector.facing(InMemory(coarse.values)), projector.geometry).middle_view
            most = math.ceil(_HELIX_TURNS * projector.geometry.views_a_turn)
            some = some[np.sort(np.argsort(np.abs(angles[some] - angles[middle]))[:most])]
        field = 2 * self.radius / coarse.binning[1] if widens_field(rays.scan) else columns
        across = max(min(round(field / self.pixels), columns // FEWEST), 1)
        square = round(across * coarse.binning[1] / coarse.binning[0])
        down = max(min(square, rows // FEWEST), math.ceil(rows / (1.5 * self.pixels)), 1)
        small = coarse.with_views(np.sort(some[evenly(len(some), _VIEWS)])).binned(down, across)
        return small, coarse.noise / math.sqrt(down * across)
