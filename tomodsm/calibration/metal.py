"""The metal in a trial volume, and its line integrals."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from tomodsm import backends
from tomodsm.axes import Image, Indices, Sinograms, Volume
from tomodsm.calibration.coarse import CoarseScan
from tomodsm.engine.plan import Plan
from tomodsm.engine.planning import tuned, whole_volume
from tomodsm.numerics import machine
from tomodsm.operators.projector import Projector
from tomodsm.preparation import steps
from tomodsm.preparation.scan import Scan
from tomodsm.rows import InMemory
from tomodsm.settings import Settings
from tomodsm.survey.rows import Sample
from tomodsm.survey.statistics import SURE, robust_sigma, usual_density
from tomodsm.watcher import Recorder, current, watching

_SHARP = Settings(gamma=0.5, width=0.5, alpha=8, support="disc")
_SLICES = 16  # Limit: in which the usual density is read.
# Empirical:
_DENSER = 3  # Times the usual density. What is denser may be metal, and the fit then tells whether it is.
_RIM = 0.35  # Of the greatest density nearby. Less is the metal's blur, or its streaks.
_CUPPED = 0.5  # Of the metal's median density. What it encloses or touches is metal too, down to this.
_GOES_ON = 0.15  # Of the volume's height: how far the end slices are continued, for a cone's outer rays.


@dataclass(frozen=True, eq=False)
class Metal:
    excess: Volume  # Its density above the rest of the sample's, and elsewhere zero.
    projector: Projector  # For all the views.
    workers: int

    @classmethod
    def of(cls, coarse: CoarseScan, workers: int) -> "Metal | None":
        volume = trial_volume(coarse, workers)
        some, usual = volume[_richest(volume, _SLICES)], usual_in(volume)
        noise = robust_sigma(np.diff(some, axis=2)[some[..., 1:] != 0])
        least = max(_DENSER * usual, usual + SURE * noise)
        machine.by_slice(lambda image: _keep_metal(image, usual, least), workers, volume)
        return cls(volume, coarse.every_view, workers) if volume.any() else None

    def richest_slices(self, count: int) -> Indices:
        """Return some slices with much metal, spread over all that have it."""
        return _richest(self.excess, count)

    def line_integrals(self, views: Indices, volume: Volume | None = None) -> Sinograms:
        """Return the metal's, or those of another volume of its shape, in some rising views."""
        projector, volume = self.projector.with_views(views), self.excess if volume is None else volume
        geometry, lattice = projector.geometry, projector.lattice
        if len(geometry.planar_rows) < geometry.detector_rows:
            margin = round(_GOES_ON * geometry.detector_rows) + 1
            volume = np.pad(volume, ((margin, margin), (0, 0), (0, 0)), "edge")
            projector = replace(projector, lattice=replace(lattice, count=len(volume)))
        reach = float(np.hypot(lattice.grid.x, lattice.grid.y[:, None])[volume.any(axis=0)].max(initial=0)) + 2
        out = np.empty(geometry.measured_shape, np.float32)
        with machine.team(self.workers):
            projector.whole_pair(reach, self.workers).forward(volume, out)
        return np.maximum(out / projector.cosine_weights(range(len(out))), 0)


def trial_volume(coarse: CoarseScan, workers: int) -> Volume:
    """Its values are per binned pixel."""
    with watching(Recorder(current.get())):  # The real volume will have the same notices.
        volume = whole_volume(InMemory(coarse.values), Plan.draft(coarse.projector, _SHARP, backends.native), workers)
    volume *= np.float32(coarse.projector.scan.pixel)
    return volume


def usual_in(volume: Volume) -> float:
    return usual_density(ndimage.uniform_filter(volume[_richest(volume, _SLICES)], 3, axes=(1, 2)))


def _richest(volume: Volume, count: int) -> Indices:
    """Return up to so many slices, spread over those that hold most. Air's noise counts for little."""
    masses = np.cumsum(volume.sum(axis=(1, 2), dtype=float).clip(0) ** 2)
    return np.unique(np.searchsorted(masses, (np.arange(count) + 0.5) / count * masses[-1]))


def _keep_metal(image: Image, usual: float, least: float) -> None:
    if image.max() <= least:
        image.fill(0)
        return
    is_inside = image > _RIM * ndimage.maximum_filter(image, 5)
    is_sure = is_inside & (image > least)
    may_be = is_inside & (image > _CUPPED * np.median(image[is_sure]))
    is_metal = ndimage.binary_dilation(is_sure | ndimage.binary_propagation(is_sure & may_be, mask=may_be))
    image[:] = np.where(is_metal, np.maximum(image - usual, 0), 0)


def for_the_rest(draft: Plan, scan: Scan, sample: Sample) -> Plan:
    """Return a draft with the probe for the sample without its metal, whose edges would make the probe too narrow."""
    step = scan.step(steps.MetalCorrection)
    if not step or draft.settings.width != "auto":
        return draft
    without = scan.with_steps(replace(step, response=replace(step.response, metal_gain=0.0)))
    with watching(Recorder(current.get())):
        chosen = tuned(without, draft, sample).settings
    probe = {name: getattr(chosen, name) for name in ("gamma", "width", "alpha")}
    return replace(
        Plan.draft(draft.projector, replace(draft.settings, **probe), draft.one_pass.backend), only=draft.only
    )
