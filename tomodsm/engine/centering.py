"""The centre of a caller's arrays, where none was given: the middle, unless the data surely put it elsewhere."""

from dataclasses import replace

import numpy as np

from tomodsm.axes import AnyShape
from tomodsm.geometry import AnyBeam, ConeBeam, ScanGeometry, VectorBeam
from tomodsm.rows import InMemory
from tomodsm.survey.center.of_slice import SURE_ERROR, can_show_center, of_slice
from tomodsm.survey.padding import measured_columns
from tomodsm.survey.rows import GLANCE_VIEWS, SAMPLE_ROWS, evenly, holds_sample, sample_rows
from tomodsm.survey.statistics import SURE
from tomodsm.watcher import doubt, notice

_HARMLESS = 0.15  # Empirical: columns. An axis so near the middle raised no slice's error by a tenth.
_ROWS = 3  # Limit: that are averaged. More would cost more than the search.


def centered(sinograms: AnyShape, beam: AnyBeam, name: str = "sinograms", perhaps: float | None = None) -> AnyBeam:
    """Return the beam of a (view, column) sinogram, or of a stack, with the centre that the data are sure of.

    A host may leave open whether the user gave the centre `perhaps`. That need only fit better than the middle.
    """
    if isinstance(beam, VectorBeam) or beam.center is not None:
        return beam
    columns, middle = measured_columns(sinograms), (sinograms.shape[-1] - 1) / 2
    scan = replace(ScanGeometry.of(beam, sinograms.shape[-1]), columns=len(columns), center=(len(columns) - 1) / 2)
    if scan.attenuation or not can_show_center(scan):  # With attenuation, opposite views are no mirror images.
        return beam

    rows, count = InMemory(sinograms, name=name), len(sinograms) if sinograms.ndim == 3 else 1
    if isinstance(beam, ConeBeam):  # Only the rows about the source's level are a fan.
        level = (count - 1) / 2 if beam.center_row is None else beam.center_row
        some = np.sort(np.argsort(np.abs(np.arange(count) - level), kind="stable")[:SAMPLE_ROWS])
    else:
        some = evenly(count, SAMPLE_ROWS)  # A glance at these is enough, unless the sample is thin.
        some = some[holds_sample(rows.glance(some, evenly(len(scan.angles), GLANCE_VIEWS)))]
        some = some if len(some) else sample_rows(count, len(scan.angles), rows.glance)
        some = some[evenly(len(some), _ROWS)]
    # The mean of some slices has their axis, and less noise.
    mean = sum(rows.read(np.array([row])).values[0, :, columns.start : columns.stop] / len(some) for row in some)
    found = of_slice(np.asarray(mean), scan)
    if found is None or not 0 <= found.column <= len(columns) - 1:
        return beam
    center = round(columns.start + found.column, 2)
    tolerance, off_middle = max(SURE * found.error, _HARMLESS), abs(center - middle)
    if perhaps is not None and abs(center - perhaps) < min(tolerance, off_middle) and off_middle > 2 * found.error:
        return replace(beam, center=perhaps)
    if off_middle <= tolerance:
        return beam
    if found.error > SURE_ERROR:
        doubt(f"the centre is not the middle; {center:g} is used, but is unsure by {2 * found.error:.2g}; give center")
    else:
        notice(f"the data put the centre at column {center:g}, which is used; give center to set another")
    return replace(beam, center=center)
