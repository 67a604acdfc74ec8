"""Where the object may be: the domain that the user gave, the field of view, or the object's hull."""

from dataclasses import replace

import numpy as np

from tomodsm.core import polygon
from tomodsm.core.domain import Domain, Support, beyond_view, field_of_view
from tomodsm.core.padding import end_means
from tomodsm.geometry import Grid
from tomodsm.survey.air import maybe_material
from tomodsm.survey.statistics import ramp
from tomodsm.survey.surveyor import Survey
from tomodsm.tuning.sampling import is_complete

# Limits:
_NEAREST_CORNER = 0.5  # Of the distance from the axis to a source.
_FEWEST_VIEWS = 12  # An oval has five terms.
_EDGE = 1.5  # Pixels beyond an outline that its own edge may cover.
# Empirical:
_SOLID_END = 0.1  # Of the peak line integral. Fainter corners do not matter.
_LIKE_THE_IMAGE = 0.7  # A correlation.
_CLEAR_FRINGE = 0.25, 0.75  # Over these strengths a fringe goes from none to all of its part in the map.
_TRUNCATED = 0.02, 0.08  # Of the field's radius. Over these typical overhangs the views cease to fix the grey level.


def truncation(survey: Survey) -> float:
    return ramp(survey.air.overhang / survey.scan.radii[1], *_TRUNCATED)


def fills_the_image(survey: Survey, grid: Grid) -> bool:
    """Return whether the object ends at the image's own sides, as a picture that was projected does.

    The corners then leave the detector and return, four times a turn. No round or oval outline does that.
    """
    scan, ends = survey.scan, survey.air.ends
    if grid.radius * scan.divergence > _NEAREST_CORNER or len(scan.angles) < _FEWEST_VIEWS:
        return False
    if np.ptp(ends) < _SOLID_END * survey.air.peak:
        return False
    of_image = end_means(Domain.given("square", grid).chords(scan))
    waves = np.column_stack([wave(turns * scan.angles) for turns in (1, 2) for wave in (np.cos, np.sin)])
    oval = np.linalg.qr(np.column_stack([np.ones(len(waves)), waves]))[0]  # (view, term)
    measured, expected = ((each - each @ oval @ oval.T).ravel() for each in (ends, of_image))
    if not (expected.any() and measured.any()):
        return False
    density = measured @ expected / (expected @ expected)
    likeness = measured @ expected / (np.linalg.norm(measured) * np.linalg.norm(expected))
    return bool(abs(likeness) > _LIKE_THE_IMAGE and density * of_image.mean() / ends.mean() > 0.5)


def choose_support(survey: Survey, kind: str) -> Support:
    """Return the hull, as far as it is sure that only air lies outside it, and else the field of view.

    A wide matrix adds the same to every ray, just as a wrong flat field does. It is cut only if the
    `kind` of support is "hull". For the kind "uncut" the hull makes the map, and all the field of view is shown.
    """
    air, outline, is_asked_for = survey.air, survey.outline, kind == "hull"
    at_ends = air.at_ends + (0 if is_asked_for else air.matrix)
    view = beyond_view(survey.scan, air.overhang)
    if outline is None:
        return Support((view,), truncated=truncation(survey))
    uncut, fullness = maybe_material(at_ends, air.peak), 1.0
    if not is_asked_for and is_complete(survey.scan):
        # Unless a range of angles is missing, the hull's map helps only as far as its edge is the object's own.
        uncut, fullness = max(uncut, 1 - outline.clarity), outline.fullness

    shown = field_of_view(survey.scan) if kind == "uncut" else outline.extent
    parts = [(view, uncut)]
    if fullness < 1:
        only_cut = replace(view, shown=polygon.common(field_of_view(survey.scan), shown, _EDGE), is_open=False)
        parts.append((only_cut, (1 - uncut) * (1 - fullness)))
    # A fringe enters the normalisation by degrees, since with a limited angle it moves the grey level.
    fringe = 1.0 if np.array_equal(outline.core, outline.body) else ramp(outline.fringe_strength, *_CLEAR_FRINGE)
    for corners, share in ((outline.body, fringe), (outline.core, 1 - fringe)):
        parts.append((Domain.hull(corners, shown), (1 - uncut) * fullness * share))
    domains, shares = zip(*(part for part in parts if part[1]), strict=True)
    return Support(domains, shares, truncated=uncut * truncation(survey))
