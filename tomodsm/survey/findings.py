"""What is measured once for a volume, whatever the beam."""

from dataclasses import dataclass, replace

import numpy as np

from tomodsm.axes import Indices, Sinogram
from tomodsm.geometry import BeamGeometry
from tomodsm.rows import Rows, some_views
from tomodsm.survey.mending import Faults, Mender
from tomodsm.survey.neighbours import Correlation
from tomodsm.survey.plate import Plate, find_plate
from tomodsm.survey.rows import Sample
from tomodsm.survey.surveyor import MendedRow, Survey, SurveyOptions, Surveyor

_SILHOUETTE_ROWS = 4  # Limit: rows that are averaged. That halves the noise, which could hide a faint part.


@dataclass(frozen=True, eq=False)
class Findings:
    """It holds no data, and so is small."""

    sample: Sample
    surveys: list[Survey]  # Of the sample's rows.
    faults: Faults | None  # None if each row can tell its own.
    correlation: Correlation | None  # Between neighbouring rows, if it was asked for.
    overhang: float  # The most columns by which the object goes on beyond the field of view.
    prism: list[Survey]  # Those of the surveys whose shadows bound one outline for all slices.
    silhouette: Survey | None = None  # Of the most that those rows hold, if an outline was asked for.
    plate: Plate | None = None  # If the rays are steep.
    has_faint_parts: bool = False  # Whether the slices together show material round the object's outline.

    @property
    def typical(self) -> Survey:
        """The survey of the row that holds most."""
        return max(self.surveys, key=lambda each: each.air.peak)


def survey(rows: Rows, geometry: BeamGeometry, options: SurveyOptions, sample: Sample, across: bool) -> Findings:
    """Survey the sample's rows, each once. With `across`, each is also compared with its neighbour."""
    if geometry.steep_rays:  # A wide plate adds the same to every ray. That is no fault of the beam's.
        options = replace(options, level_beam=False, zero_air=False)
    pairs = sample.pairs(geometry.detector_rows) if across else np.zeros((0, 2), int)
    chosen = (pairs[:, 0] if across else sample.rows).tolist()
    wanted = np.union1d(chosen, pairs)
    surveyor, mended, faults = _surveyed(rows, geometry, replace(options, outline=None), wanted, sample.middle_view)
    by_row = dict(zip(wanted.tolist(), mended, strict=True))
    correlation = surveyor.correlation((by_row[first], by_row[second]) for first, second in pairs) if across else None

    own = [by_row[row] for row in chosen]
    surveys = [row.without_data() for row in own]
    if faults:  # A slice may be seen for more than the turn that was surveyed.
        seeing = geometry.round_about(sample.middle_view)
        seen_from = geometry.scan.subset(seeing[~faults.is_bad[seeing]])
        surveys = [replace(each, scan=seen_from) for each in surveys]
    prism = [each for row, each in zip(chosen, surveys, strict=True) if row in geometry.prism_rows]
    found = Findings(sample, surveys, faults, correlation, max(row.farthest_overhang for row in own), prism)
    if not faults:
        is_cut = options.outline and options.outline(found.typical.scan)
        return replace(found, has_faint_parts=_show_faint_parts(own)) if is_cut else found

    views = np.flatnonzero(~faults.is_bad)
    rows, geometry = some_views(rows, views), geometry.subset(views)
    mender = Mender(geometry, options, faults.subset(views), found.typical.noise)
    if prism and options.outline and options.outline(geometry.scan):
        if options.whole_silhouette:
            most = _most_in_any_row(rows, geometry.prism_rows, mender, by_row)
        else:
            most = np.abs([row.sinogram for row in own]).max(axis=0)
        outliner = Surveyor(geometry.scan, SurveyOptions(mend=False, outline=lambda _: True))
        found = replace(found, silhouette=outliner(most).without_data())
    if detectors := geometry.steep_rays:
        radius, every_row = geometry.scan.radii[1], range(geometry.detector_rows)
        plate = find_plate(lambda some: mender.frames(rows, some, every_row).values, detectors, geometry.order, radius)
        found = replace(found, plate=plate, overhang=plate.overhang(detectors, radius)) if plate else found
    return found


def _surveyed(
    rows: Rows, geometry: BeamGeometry, options: SurveyOptions, wanted: Indices, view: int
) -> tuple[Surveyor, list[MendedRow], Faults | None]:
    """Return the surveyor of the turn round one view, the wanted rows of that turn, and any faults that rows share."""
    count, turn, stretches = len(geometry.scan.angles), geometry.turn(view), geometry.stretches(view)

    def read(views: Indices) -> list[tuple[Sinogram, Sinogram | None]]:
        measured = rows.read(wanted, None if np.array_equal(views, np.arange(count)) else views)
        return list(map(measured.row, range(len(wanted))))

    surveyor = Surveyor(geometry.scan.subset(turn), replace(options, spectrum=True))
    if not stretches:
        return surveyor, [surveyor(*row) for row in read(turn)], None
    found = [(turn, surveyor.together(read(turn)))]
    for views in stretches[1:]:
        others = Surveyor(geometry.scan.subset(views), replace(options, spectrum=False)).together(read(views))
        # Only their faults are wanted, and a long helix has many stretches.
        found.append((views, [replace(row, sinogram=row.sinogram[:, :0].copy(), made_up=None) for row in others]))
    return surveyor, found[0][1], Faults.of(count, found)


def _show_faint_parts(rows: list[MendedRow]) -> bool:
    """A fibre or a wall runs through many slices, so their mean shows it where no one of them is sure."""
    alike = [row.sinogram for row in rows if np.array_equal(row.bad_views, rows[0].bad_views)]
    if len(alike) < 2:
        return False
    outliner = Surveyor(rows[0].scan, SurveyOptions(mend=False, outline=lambda _: True, spectrum=False))
    outline = outliner(np.asarray(sum(alike)) / np.float32(len(alike))).outline
    return outline is not None and outline.has_faint_parts


def _most_in_any_row(rows: Rows, wanted: range, mender: Mender, known: dict[int, MendedRow]) -> Sinogram:
    """Return the most that each column holds at any height. Its shadows are those of the prism round the object."""
    most = np.zeros((), np.float32)
    for first in range(0, len(wanted), _SILHOUETTE_ROWS):
        band = wanted[first : first + _SILHOUETTE_ROWS]
        missing = [row for row in band if row not in known]
        mended = known | dict(zip(missing, mender.rows(rows, missing) if missing else [], strict=True))
        most = np.maximum(most, np.abs(np.mean([mended[row].sinogram for row in band], axis=0)))
    return most
