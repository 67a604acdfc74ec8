"""Where the object may be: the domain that the user gave, the field of view, or the object's hull."""

import numpy as np

from tomodsm.core.domain import Domain, Support, beyond_view
from tomodsm.survey.air import maybe_material
from tomodsm.survey.statistics import ramp
from tomodsm.survey.surveyor import Survey
from tomodsm.tuning.sampling import is_complete

# Empirical:
_CLEAR_FRINGE = 0.25, 0.75  # Over these strengths a fringe goes from none to all of its part in the map.
_TRUNCATED = 0.02, 0.08  # Of the field's radius. Over these typical overhangs the views cease to fix the grey level.


def truncation(survey: Survey) -> float:
    return ramp(survey.air.overhang / survey.scan.radii[1], *_TRUNCATED)


def choose_support(survey: Survey, flat_is_air: bool) -> Support:
    """Return the hull, as far as it is sure that only air lies outside it, and else the field of view.

    A wide matrix adds the same to every ray, just as a wrong flat field does. Unless the user has said
    that such a `flat_is_air`, it is not cut.
    """
    air, outline = survey.air, survey.outline
    at_ends = air.at_ends + (0 if flat_is_air else air.matrix)
    uncut = 1.0 if outline is None else maybe_material(at_ends, air.peak)
    if outline is not None and not flat_is_air and is_complete(survey.scan):
        uncut = max(uncut, 1 - outline.clarity)  # A loose hull helps only where a range of angles is missing.
    parts = [(beyond_view(survey.scan, air.overhang), uncut)] if uncut else []
    if outline is not None:
        # A fringe enters the normalisation by degrees, since with a limited angle it moves the grey level.
        fringe = 1.0 if np.array_equal(outline.core, outline.body) else ramp(outline.fringe_strength, *_CLEAR_FRINGE)
        for corners, share in ((outline.body, fringe), (outline.core, 1 - fringe)):
            parts += [(Domain.hull(corners, outline.extent), (1 - uncut) * share)] if (1 - uncut) * share else []
    domains, shares = zip(*parts, strict=True)
    return Support(domains, shares, truncated=uncut * truncation(survey))
