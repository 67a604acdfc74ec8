"""Some binned views of a scan, and how well a geometry explains them."""

import math
from dataclasses import dataclass, replace

import numpy as np

from tomodsm.axes import Indices
from tomodsm.calibration.consistency import CoarseViews
from tomodsm.calibration.results import Finding
from tomodsm.numerics.arrays import block_means
from tomodsm.operators.trial import trial_pair
from tomodsm.preparation.layout import Layout
from tomodsm.preparation.scan import Scan
from tomodsm.survey.rows import Sample, evenly
from tomodsm.survey.statistics import robust_sigma

# Limits:
_VIEWS, _HELIX_TURNS = 60, 1.5
_BYTES_READ = 3e7  # At once.
_FINE_PIXELS = 64  # Along a side of a frame, where a pitch or an angle is refined.
# Empirical, from trials on right and wrong geometries:
STEPS = 12  # Of a fit.
_SETTLED = 0.4  # Coarse pixels. A smaller shift is as good as linear, and the fit allows for it.
_WIDER = 1.5  # The trial volume, over the view, if the sample reaches the detector's ends.
_NUDGES = {"laminography": 2.0, "pitch": 0.06}  # Degrees; and of the pitch.
_SEARCHES = 3
_BETTER = 1.03  # A refined value must lower the misfit so much.


@dataclass(frozen=True, eq=False)
class GeometryTrial:
    coarse: CoarseViews
    turned: CoarseViews
    views: Indices
    binning: tuple[int, int]

    @classmethod
    def of(cls, scan: Scan, pixels: int, may_jitter: bool = False) -> "GeometryTrial":
        layout = scan.layout
        count, rows, columns = layout.shape
        views, angles = np.arange(count), layout.rays.scan.angles
        if layout.rays.travel:  # Of a helix, a part that holds the sample serves.
            middle = Sample.of(layout.projector.facing(scan), layout.rays).middle_view
            views = np.argsort(np.abs(angles - angles[middle]))[: math.ceil(_HELIX_TURNS * layout.rays.views_a_turn)]
        views = np.sort(views[np.argsort(angles[views])][evenly(len(views), _VIEWS)])
        across = max(round(columns / pixels), 1)
        binning = max(min(across, rows // 8), math.ceil(rows / pixels)), across
        parts, sigmas = [], []
        for some in np.array_split(views, min(math.ceil(4 * len(views) * rows * columns / _BYTES_READ), len(views))):
            frames = scan.glance(np.arange(rows), some)
            parts.append(block_means(frames.swapaxes(0, 1), *binning).swapaxes(0, 1))
            lines = frames[evenly(rows, 8)]
            sigmas.append(robust_sigma(lines[..., :-4] - 2 * lines[..., 2:-2] + lines[..., 4:]) / math.sqrt(6))
        values, noise = np.concatenate(parts, axis=1), float(np.median(sigmas)) / math.sqrt(math.prod(binning))
        coarse, turned = (CoarseViews(np.ascontiguousarray(each), noise, may_jitter) for each in (values, values.T))
        return cls(coarse, turned, views, binning)

    def misfit(self, layout: Layout, steps: int = STEPS, is_turned: bool = False) -> float:
        """The centre was found for the given geometry, so it is moved to suit this one. Frames may be turned."""
        coarse = self.turned if is_turned else self.coarse
        binning = self.binning[::-1] if is_turned else self.binning
        columns = layout.shape[2]
        center = (columns - 1) / 2 if is_turned or layout.row_beam.center is None else layout.row_beam.center
        ends = np.abs(coarse.values[..., [0, -1]] - np.quantile(coarse.values, 0.02))
        wider = _WIDER if np.quantile(ends, 0.9) > 0.1 * np.ptp(coarse.values) else 1.05
        least = math.inf
        for _ in range(3):
            try:
                beam = layout.with_beam(center=center).beam
                found = coarse.misfit(*trial_pair(beam, layout.shape[1:], binning, self.views, wider), steps)
            except ValueError:  # No scanner has that geometry.
                break
            least = min(least, found.over_noise)
            if abs(found.shift) < _SETTLED:
                break
            center = float(np.clip(center + found.shift * binning[1], 0, columns - 1))
        return least


def refined_motion(scan: Scan) -> tuple[Layout, Finding] | None:
    """Return the layout with the pitch or the laminography angle that fits best, if that is clearly another."""
    layout, trial = scan.layout, GeometryTrial.of(scan, _FINE_PIXELS)
    name = "pitch" if layout.pitch else "laminography"
    given = best = float(getattr(layout, name))
    nudge = _NUDGES[name] * (abs(given) if name == "pitch" else 1)

    def with_value(value: float) -> Layout:
        value = value if name == "pitch" else float(np.clip(value, -88, 88))
        return replace(layout, **{name: value})  # type: ignore[arg-type]

    before = after = trial.misfit(layout)
    for _ in range(_SEARCHES):  # The squared misfit is a parabola near its least.
        below, above = (trial.misfit(with_value(best + each)) ** 2 for each in (-nudge, nudge))
        move = np.clip((below - above) / (2 * max(below + above - 2 * after**2, 1e-9)), -2, 2)
        moved = float(f"{best + move * nudge:.4g}")
        if (misfit := trial.misfit(with_value(moved))) < after:
            best, after = moved, misfit
        if abs(move) < 0.5:
            break
    if before < _BETTER * after:
        return None
    finding = Finding("geometry", f"--{name} is {best:g}, and not {given:g}", before, after)
    return with_value(best), finding
