"""All that is automatic, chosen once for a cone's volume."""

from dataclasses import dataclass, replace

import numpy as np

from tomodsm.axes import Array, Indices, Sinogram
from tomodsm.cone.view_faults import ROWS_READ, ReadRows, ViewFaults, row_brief
from tomodsm.core.domain import Support
from tomodsm.core.probe import Probe
from tomodsm.geometry import Cone, Lattice
from tomodsm.settings import Settings
from tomodsm.survey.surveyor import Brief, Surveyor
from tomodsm.tuning.prior import Prior
from tomodsm.tuning.tuner import Tuner
from tomodsm.volumetric import LEAST_TAP, VolumeChoice, paired_rows, tuning_pairs

_SILHOUETTE_ROWS = 4  # That are averaged, so that noise does not hide a faint part.


@dataclass(frozen=True, eq=False)
class ConeChoice:
    faults: ViewFaults
    probe: Probe  # Along the detector's rows.
    taps: Array  # (detector row): the probe across them.
    support: Support  # The same in every slice.
    prior: Prior | None

    @classmethod
    def of(cls, read: ReadRows, sample_rows: Indices, cone: Cone, lattice: Lattice, settings: Settings) -> "ConeChoice":
        """Choose from the rows that stand for the sample, and the one after each."""
        pairs = tuning_pairs(sample_rows, cone.rows)
        grid = lattice.grid
        faults = ViewFaults.of(read(pairs), cone.scan, Tuner(cone.scan, grid, settings).brief)
        scan = replace(cone.scan.without(faults.bad_views), is_rebinned=False)
        tuner = Tuner(scan, grid, settings)
        surveys = faults.surveyed(read, pairs.tolist(), Surveyor(scan, row_brief(tuner.brief, spectrum=True)))
        silhouette = None
        if tuner.brief.outline(scan):
            most = np.abs([survey.sinogram for survey in surveys]).max(axis=0)
            if needs_every_row(settings):
                most = _silhouette(read, cone.rows, faults, Surveyor(scan, row_brief(tuner.brief)))
            silhouette = Surveyor(scan, Brief(mend=False, outline=lambda _: True))(most)
        support = tuner.prism(surveys, silhouette)
        if not (settings.volumetric or settings.refine):
            return cls(faults, tuner.probe(surveys), np.ones(1), support, None)
        rows = paired_rows(sample_rows, cone.rows)
        thickness = lattice.thickness / cone.row_pitch
        stack = faults.mended(read(rows))
        volume = VolumeChoice.of(stack, np.searchsorted(rows, pairs), cone.rows, scan, grid, settings, thickness)
        taps = volume.taps[volume.taps + volume.taps[::-1] > 2 * LEAST_TAP]
        # The probe was chosen for slices that are not interpolated between rows, so that blur is taken back.
        blur = _interpolation_variance(cone, lattice, tuner.reach)
        taps = np.convolve(taps / taps.sum(), [-blur / 2, 1 + blur, -blur / 2])
        return cls(faults, volume.probe, taps, support, volume.prior)


def needs_every_row(settings: Settings) -> bool:
    """Return whether all outside the object's outline is to be cut, so that no row may be overlooked."""
    return isinstance(settings.support, str) and settings.support == "hull"


def _interpolation_variance(cone: Cone, lattice: Lattice, reach: float) -> float:
    """Return the mean variance, in rows squared, of the linear interpolation that gives the voxels."""
    distances = 1 + np.linspace(-0.5, 0.5, 15) * min(reach * cone.scan.divergence, 1)
    phases = cone.row_at(lattice.height(np.arange(lattice.count))[:, None] / distances) % 1
    return float(np.mean(phases * (1 - phases)))


def _silhouette(read: ReadRows, count: int, faults: ViewFaults, surveyor: Surveyor) -> Sinogram:
    """Return the most that each column holds at any height. Its shadows are those of the prism round the object."""
    most = np.zeros((), np.float32)
    for first in range(0, count, ROWS_READ):
        sinograms = [each.sinogram for each in faults.surveyed(read, range(count)[first : first + ROWS_READ], surveyor)]
        for band in range(0, len(sinograms), _SILHOUETTE_ROWS):
            most = np.maximum(most, np.abs(np.mean(sinograms[band : band + _SILHOUETTE_ROWS], axis=0)))
    return most
