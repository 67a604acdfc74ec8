"""Where the object may be: the domain that the user gave, the field of view, or the object's hull."""

from tomodsm.core.domain import Domain, Support, beyond_view
from tomodsm.survey.air import maybe_material
from tomodsm.survey.surveyor import Survey

_TRUNCATED = 0.05  # Of the field's radius: an overhang that refinement must allow for.


def is_truncated(survey: Survey) -> bool:
    return survey.air.overhang > _TRUNCATED * survey.scan.radii[1]


def choose_support(survey: Survey, flat_is_air: bool) -> Support:
    """Return the hull, as far as it is sure that only air lies outside it, and else the field of view.

    A wide matrix adds the same to every ray, just as a wrong flat field does. Unless the user has said
    that such a `flat_is_air`, it is not cut.
    """
    air = survey.air
    doubt = air.at_ends + (0 if flat_is_air else air.matrix)
    uncut = 1.0 if survey.outline is None else maybe_material(doubt, air.depth)
    if survey.outline is not None and uncut == 0:
        return Support((Domain.hull(survey.outline.body, survey.outline.extent),))
    field = beyond_view(survey.scan, air.overhang)
    if survey.outline is None or uncut == 1:
        return Support((field,), truncated=is_truncated(survey))
    return Support((field, Domain.hull(survey.outline.body, survey.outline.extent)), (uncut, 1 - uncut))
