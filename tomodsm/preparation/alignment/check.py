"""Whether the data bear an alignment out."""

import numpy as np
from scipy import ndimage

from tomodsm.axes import Indices, PerView, Projections, Vector
from tomodsm.preparation.alignment.frames import details, offsets
from tomodsm.preparation.alignment.matching import Matcher, Pose
from tomodsm.survey.report import listed

# Empirical, from trials on simulated tilt series:
_DIP, _CLOSE_ENOUGH = 0.6, 0.9  # The share of its neighbours' score that a view must reach; and a correlation.
_NEARBY = 4  # Views to each side.
_LEAST_CORRELATION = 0.15  # Of the typical view with its prediction. Noise alone gives under half of that.


def with_predictions(matcher: Matcher, pose: Pose) -> tuple[Projections, Projections]:
    """Return the details of the usable views as they are placed, and as the other views predict them."""
    placed, seen = matcher.placed(pose)
    each_view = (
        each.swapaxes(0, 1)[matcher.evidence.usable] for each in (placed, matcher.predicted(placed, seen), seen)
    )
    views, predicted, weights = each_view
    return details(views, weights), details(predicted, weights)


def doubts_of(matcher: Matcher, pose: Pose, view_numbers: Indices) -> list[str]:
    """Compare each view with what the others predict for it, and return what is amiss."""
    usable = matcher.evidence.usable
    views, predicted = with_predictions(matcher, pose)
    correlations = _correlations(views, predicted)
    if np.median(correlations) < _LEAST_CORRELATION:
        return ["the views show too little that they share"]
    ranks = np.argsort(np.argsort(matcher.projector.scan.angles, kind="stable"))[usable]
    order = np.argsort(ranks)
    is_off = (np.abs(offsets(views, predicted)).max(axis=1) > 1) | (correlations < _LEAST_CORRELATION * _DIP)
    is_off[order] |= _dips(_scores(correlations[order]))
    # Two stretches of views may each agree within themselves, and yet lie apart.
    is_off[order[1:]] |= _dips(_scores_with_next(views[order], np.diff(ranks[order])))
    return [f"view {listed(view_numbers[usable][is_off])} does not fit the others"] if is_off.any() else []


def _scores(correlations: Vector) -> Vector:
    """Return them on Fisher's scale."""
    return np.arctanh(correlations.clip(-_CLOSE_ENOUGH, _CLOSE_ENOUGH))


def _scores_with_next(views: Projections, steps: Indices) -> Vector:
    """Views with dark ones between them are less alike. They are made up by what so many steps lose nearby."""
    scores = _scores(_correlations(views[1:], views[:-1]))
    usual = ndimage.median_filter(scores, 5, mode="mirror")
    for at in np.flatnonzero(steps > 1):
        near = views[max(at - _NEARBY, 0) : at + _NEARBY + 1]
        if len(near) > max(2 * _NEARBY, steps[at]):  # The few views beyond a gap at an end have no other check.
            apart = np.median(_scores(_correlations(near[steps[at] :], near[: -steps[at]])))
            scores[at] += _DIP * max(usual[at] - apart, 0)
    return scores


def _dips(scores: Vector) -> Vector:
    """Return which scores are far below those round them."""
    return scores < _DIP * ndimage.median_filter(scores, 5, mode="mirror") - _LEAST_CORRELATION / 2


def _correlations(frames: Projections, others: Projections) -> PerView:
    pairs = (frames, others), (frames, frames), (others, others)
    shared, own, other = (np.einsum("vrc,vrc->v", *pair).astype(float) for pair in pairs)
    return shared / np.sqrt(own * other + 1e-60)
