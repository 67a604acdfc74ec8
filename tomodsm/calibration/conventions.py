"""Ask the views whether they were meant by another convention, and whether any geometry near the given one fits."""

import functools
import itertools
import math
from collections.abc import Collection, Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from tomodsm.calibration.coarse import CoarseScan
from tomodsm.calibration.judge import FEWEST, STEPS, Forgiven, Verdict, verdict
from tomodsm.calibration.results import Finding
from tomodsm.core.views import widens_field
from tomodsm.geometry import FanBeam
from tomodsm.preparation.layout import Layout
from tomodsm.rows import InMemory
from tomodsm.survey.rows import Sample, evenly

# Limits:
_PIXELS, _FINE_PIXELS = 32, 64  # Along a side of a frame; and where a pitch or an angle is refined.
_VIEWS, _HELIX_TURNS = 90, 1.5
# Empirical, from trials on right and wrong geometries:
_SOUND = 1.5  # Noise alone left about 1.3. Below this misfit no other geometry is tried.
_SCREENING_STEPS, _SCREEN = 4, 1.1  # A short fit rules out a guess that is so much worse than the given geometry.
_CLEARLY, _AT_A_DIP, _FAR = 1.05, 1.15, 1.3  # The sure gains that correct a convention, and that refuse a scan.
_AS_GOOD = 1.05  # Of two guesses that are so close, the simpler is taken.
_AS_MUCH = 1.15  # Shifts of single views also take up some noise, and some of the model's own error.
_SETTLED = 0.3  # Coarse pixels. A smaller miss of the centre is as good as linear, and the judge allows for it.
_STEADIER = 2  # Times by which moving the frames must lower their change from one to the next.
_MOVED, _CORRELATED = 0.12, 4  # Of the misfit, beyond chance; and the pixels that count as one.
_SPANS = 90, 120, 150, 180, 220, 270, 315, 360, 430, 540, 720  # Degrees. One is near enough to any span, to fit better.
_DENSE = 1.7  # Pixels by which the rim moves between views. Sparser views fit better if they are taken to be closer.
_NUDGE, _DIP = 1.12, 1.08  # Times a true span, either way, the misfit is so many times greater.
_FAN_TANGENTS = 0.1, 0.22  # Of a fan's half angle. One of these is near enough to any.
_MOTION_STEPS = {"laminography": 2.0, "pitch": 0.06}  # Degrees; and of the pitch.
_SEARCHES, _BETTER = 3, 1.03  # For a motion; and how much its misfit must fall.


class Convention(NamedTuple):
    """How a scan's geometry differs from what its flags and files say."""

    is_reversed: bool = False  # The stage turned the other way.
    motion: float = 1.0  # Times the pitch, or the laminography angle.
    is_turned: bool = False  # The frames' rows and columns are exchanged.
    is_stack: bool = False  # Rows that were taken for a cone's are separate fans.

    def then(self, other: "Convention") -> "Convention":
        return Convention(
            self.is_reversed != other.is_reversed,
            self.motion * other.motion,
            self.is_turned != other.is_turned,
            self.is_stack or other.is_stack,
        )

    def applied_to(self, layout: Layout) -> Layout:
        if self.is_reversed:
            layout = layout.with_beam(angles=-layout.angles)
        if self.is_turned:
            views, rows, columns = layout.shape
            layout = replace(layout.with_beam(center=None), shape=(views, columns, rows), center_row=None)
        motion = {name: value * self.motion for name in ("pitch", "laminography") if (value := getattr(layout, name))}
        return replace(layout, **motion, is_cone=layout.is_cone and not self.is_stack)

    def in_words(self, layout: Layout) -> str:
        name = "pitch" if layout.pitch else "laminography"
        given = getattr(layout, name) or 0
        parts = {
            "the axis runs the other way in the frames (--axis)": self.is_turned,
            "the stage turned the other way (negated --angles)": self.is_reversed,
            f"--{name} is {given * self.motion:.4g}, and not {given:g}": self.motion != 1,
            "the rows are separate fans, and no cone": self.is_stack,
        }
        return ", and ".join(words for words, holds in parts.items() if holds)


AS_STATED = Convention()


class _Mistake(NamedTuple):
    verdict: Verdict  # Of a geometry without it.
    needed: float | None  # The sure gain that would prove it, unless it is proven already.
    advice: str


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
        return self._verdict(self.coarse.layout)

    def convention(self, may_change: Collection[str]) -> tuple[Convention, Finding] | None:
        """Return the one that fits clearly better than the given one, if any does. It changes only these fields."""
        if self.given.misfit < _SOUND:
            return None
        hearing, found = self, self._best(may_change)
        if self.shows_motion and (not found or self._is_moving(found[1]) or not self._explains_all(found[1])):
            hearing = self._steadied
            found = hearing._best(may_change)
        if not found:
            return None
        guess, heard = found
        return guess, Finding("geometry", guess.in_words(self.coarse.layout), hearing.given.misfit, heard.misfit)

    def _best(self, may_change: Collection[str]) -> tuple[Convention, Verdict] | None:
        screen = _SCREEN * self._of(AS_STATED, _SCREENING_STEPS).misfit
        guesses = [each for each in self._guesses(may_change) if self._of(each, _SCREENING_STEPS).misfit < screen]
        heard = {guess: self._of(guess) for guess in guesses}
        # Turned frames are filtered another way, which alone can move the misfit by a tenth.
        heard = {
            guess: each
            for guess, each in heard.items()
            if each.gain_over(self.given) > (_FAR if guess.is_turned else _CLEARLY)
        }
        least = min((each.misfit for each in heard.values()), default=0)
        return next(((guess, each) for guess, each in heard.items() if each.misfit <= _AS_GOOD * least), None)

    def _explains_all(self, guess: Verdict) -> bool:
        """Return whether a guess explains as much as views that have moved could."""
        return guess.misfit < _AS_MUCH * self._forgiving.given.misfit

    @property
    def _steadied(self) -> "Hearing":
        """One that forgives each view's shift. If they are large, each frame is first moved onto the one before."""
        forgiving = self._forgiving
        steadied = replace(forgiving, coarse=self.coarse.steadied())
        is_steadier = self.coarse.change > _STEADIER * steadied.coarse.change
        return steadied if is_steadier or steadied.given.misfit < forgiving.given.misfit else forgiving

    @functools.cached_property
    def _forgiving(self) -> "Hearing":
        return replace(self, forgiven="views")

    @property
    def shows_sense(self) -> bool:
        return self.given.gain_over(self._of(Convention(is_reversed=True))) > 1

    @property
    def shows_motion(self) -> bool:
        return self._is_moving(self.given)

    def _is_moving(self, heard: Verdict) -> bool:
        """Return whether shifts of single views would explain more of a misfit than by chance."""
        return heard.moved > _MOVED + _CORRELATED / self._small[0].values[:, 0].size

    @property
    def tilt(self) -> float:
        """The degrees by which the axis still seems to tilt, or 0."""
        down, across = self._small[0].binning
        return math.degrees(math.atan(self.given.rise * down / across))

    def mistake(self) -> str | None:
        """Return what is likely wrong, if a geometry that cannot be told exactly fits far better."""
        if self.given.misfit < _SOUND or self.coarse.layout.pitch:
            return None
        found = (each for each in (self._other_span(), self._point_source()) if each)
        sure = [each for each in found if self._proves(each)]
        return min(sure, key=lambda each: each.verdict.misfit).advice if sure else None

    def _proves(self, mistake: _Mistake) -> bool:
        if mistake.needed is None:
            return True
        return mistake.verdict.gain_over(self.given) > mistake.needed and self._explains_all(mistake.verdict)

    def refined_motion(self) -> tuple[Convention, Finding] | None:
        """Return the pitch or the laminography angle that fits best, if that is clearly another."""
        layout, fine = self.coarse.layout, replace(self, pixels=_FINE_PIXELS)
        given = abs(layout.pitch or layout.laminography or 1)
        nudge = _MOTION_STEPS["pitch"] if layout.pitch else _MOTION_STEPS["laminography"] / given

        def misfit(factor: float) -> float:
            return fine._of(Convention(motion=factor)).misfit

        best, before = 1.0, misfit(1.0)
        after = before
        for _ in range(_SEARCHES):  # The squared misfit is a parabola near its least.
            below, above = (misfit(best + each) ** 2 for each in (-nudge, nudge))
            move = np.clip((below - above) / (2 * max(below + above - 2 * after**2, 1e-9)), -2, 2)
            moved = float(f"{given * (best + move * nudge):.4g}") / given
            if (found := misfit(moved)) < after:
                best, after = moved, found
            if abs(move) < 0.5:
                break
        if before < _BETTER * after:
            return None
        return Convention(motion=best), Finding("geometry", Convention(motion=best).in_words(layout), before, after)

    def _guesses(self, may_change: Collection[str]) -> Iterator[Convention]:
        """Yield every mix of the usual mistakes, the simplest first."""
        layout = self.coarse.layout
        options = {
            "motion": -1.0 if layout.moves else None,
            "is_reversed": isinstance(layout.row_beam, FanBeam),  # With parallel rays it is a mirror image.
            "is_turned": len(self.coarse.values) >= FEWEST and self._keeps_columns_better,
            "is_stack": layout.is_cone,
        }
        changes = [(name, value) for name, value in options.items() if value and name in may_change]
        for count in range(1, len(changes) + 1):
            for some in itertools.combinations(changes, count):
                yield Convention(**dict(some))  # type: ignore[arg-type]

    @property
    def _keeps_columns_better(self) -> bool:
        """Whether the columns' means change less than the rows'. A turn keeps the mass at each place on the axis."""
        values = self.coarse.values - self.coarse.values.mean(axis=(0, 2), keepdims=True)
        of_columns = values.mean(axis=0).var(axis=0).mean() - self.coarse.noise**2 / values.shape[0]
        of_rows = values.mean(axis=2).var(axis=1).mean() - self.coarse.noise**2 / values.shape[2]
        return bool(of_columns < of_rows) or self.coarse.layout.moves

    def _other_span(self) -> _Mistake | None:
        """Views of under half a turn fit almost anything. So a span counts far more if the misfit dips there."""
        layout = self.coarse.layout
        unwrapped = np.unwrap(layout.angles)
        angles = unwrapped if np.abs(np.diff(unwrapped)).max() < 1 else layout.angles
        span = math.degrees(np.ptp(angles)) * len(angles) / (len(angles) - 1)

        def stretched(degrees: float) -> Layout:
            return layout.with_beam(angles=angles[0] + (angles - angles[0]) * degrees / span)

        @functools.cache
        def misfit(degrees: float) -> float:
            return self._verdict(stretched(degrees), steps=_SCREENING_STEPS).misfit

        def depth(degrees: float) -> float:
            return min(misfit(degrees * _NUDGE), misfit(degrees / _NUDGE)) / misfit(degrees)

        def is_dip(degrees: float) -> bool:
            return depth(degrees) > _DIP

        def advice(seeming: str) -> str:
            return (
                f"the views seem to span {seeming}, and not {span:.0f}; check --angles, and that no frames are missing"
            )

        # Opposite views share their rays, so a whole turn has half the directions, and may fit no better for being
        # true. That its two halves match then shows only as a deep dip.
        if misfit(2 * span) < _FAR * misfit(span) and depth(2 * span) > _FAR * max(depth(span), _DIP):
            return _Mistake(self._verdict(stretched(2 * span)), None, advice(f"about {2 * span:.0f} degrees"))
        # Two whole periods of the views that are taken for one also meet at their ends, and give a dip.
        best = min(span, *([2 * span] if is_dip(span) else _SPANS), key=misfit)
        if best == span or (best < span and self._rim_step(span) > _DENSE):
            return None
        for step in (_NUDGE, _NUDGE**0.5, _NUDGE**0.25):
            best = min(best, best * step, best / step, key=misfit)
        seeming, needed = (f"about {best:.0f} degrees", _AT_A_DIP) if is_dip(best) else ("half a turn or less", _FAR**2)
        if not (is_dip(best) or best < 180 * _NUDGE < span):
            return None
        return _Mistake(self._verdict(stretched(best)), needed, advice(seeming))

    def _rim_step(self, span: float) -> float:
        """Return the judged pixels by which the field's rim moves from one judged view to the next."""
        small = self._small[0]
        return self._radius / small.binning[1] * math.radians(min(span, 360)) / len(small.views)

    @property
    def _radius(self) -> float:
        """The field's, in the scan's own pixels."""
        layout = self.coarse.layout
        return max(layout.axis_column, layout.shape[2] - layout.axis_column)

    def _point_source(self) -> _Mistake | None:
        layout = self.coarse.layout
        # An offset axis measures most lines once, so it cannot tell a fan's rays from parallel ones.
        if isinstance(beam := layout.row_beam, FanBeam) or layout.moves or widens_field(layout.rays.scan):
            return None
        fans = {}
        for tangent, sign in itertools.product(_FAN_TANGENTS, (1, -1)):
            source = beam.pixel_size * layout.shape[2] / 2 / tangent
            fan = FanBeam(
                sign * beam.angles,
                source_origin=source,
                origin_detector=0,
                center=beam.center,
                pixel_size=beam.pixel_size,
            )
            fans[tangent, sign] = replace(layout, row_beam=fan)
        tangent, sign = min(fans, key=lambda key: self._verdict(fans[key], steps=_SCREENING_STEPS).misfit)
        # A true fan is twice as wrong with the other sense. If that fits better too, the gain has another cause.
        if self._verdict(fans[tangent, -sign]).misfit < self.given.misfit:
            return None
        advice = "the rays seem to come from a point; give --source-origin, --origin-detector and --pixel-size"
        return _Mistake(self._verdict(fans[tangent, sign]), _FAR, advice)

    def _of(self, guess: Convention, steps: int = STEPS) -> Verdict:
        return self._verdict(guess.applied_to(self.coarse.layout), guess.is_turned, steps)

    def _verdict(self, layout: Layout, is_turned: bool = False, steps: int = STEPS) -> Verdict:
        """The centre was found for the given geometry, so it is moved to suit this one."""
        coarse, noise = self._small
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
    def _small(self) -> tuple[CoarseScan, float]:
        """The views and the pixels that are judged, and their noise."""
        coarse, rays = self.coarse, self.coarse.layout.rays
        (rows, _, columns), angles = coarse.values.shape, coarse.layout.angles[coarse.views]
        some = np.argsort(angles)
        if rays.travel:  # Of a helix, a part that holds the sample serves.
            projector = coarse.projector
            middle = Sample.of(projector.facing(InMemory(coarse.values)), projector.geometry).middle_view
            most = math.ceil(_HELIX_TURNS * projector.geometry.views_a_turn)
            some = some[np.sort(np.argsort(np.abs(angles[some] - angles[middle]))[:most])]
        field = 2 * self._radius / coarse.binning[1] if widens_field(rays.scan) else columns
        across = max(min(round(field / self.pixels), columns // FEWEST), 1)
        square = round(across * coarse.binning[1] / coarse.binning[0])
        down = max(min(square, rows // FEWEST), math.ceil(rows / (1.5 * self.pixels)), 1)
        small = coarse.with_views(np.sort(some[evenly(len(some), _VIEWS)])).binned(down, across)
        return small, coarse.noise / math.sqrt(down * across)
