"""Tell the user what was wrong with the data, once for each cause."""

import dataclasses
from typing import Any

import numpy as np

from tomodsm.axes import Indices
from tomodsm.watcher import doubt, warn

_MOST_LISTED = 8  # Limit: runs of indices that one message names.
# What may happen to a row or a slice, and what is said of it.
_SAID = {
    "bad views": (
        "left out {count} of the {total} views as bad frames (black, covered, blank or overexposed), "
        "in {rows}: {views}; outliers=False keeps them"
    ),
    "drift": (
        "the beam drifts or jumps, by about {size:.1g} in the line integrals of {rows}, so the views were levelled; "
        "outliers=False leaves them as they are"
    ),
    "no hull": "support='hull' found no outline with air all round it in {rows}, and uses the field of view",
    "negative": "a region of {slices} reads below zero, so refinement did not keep it positive; positive=True does",
    "empty": "refinement found nothing in {slices}; if that is wrong, use positive=False or refine=0",
}
_MISFIT = "the refined {slices} missed the data by {size:.2g} times their noise; the likeliest cause is "
MISFIT_CAUSES = {
    "positive": (
        "that the image is kept positive: if the sample can read below zero, as with phase contrast, try "
        "positive=False, and if not, check the centre and whether the sample moved"
    ),
    "hardening": "beam hardening or metal, which calibration corrects",
    "stripes": "stripes in the sinograms, which make rings",
    "beam": "a beam that changes from view to view",
    "other": "a wrong centre or geometry, or a sample that moved; compare with refine=0",
}


@dataclasses.dataclass
class Report:
    """Gathers what happens to many rows and slices. Threads may add to it, and its fields can be saved as JSON."""

    events: list[tuple[str, list[int], float]] = dataclasses.field(default_factory=list)  # What, where and how much.
    bad_views: list[int] = dataclasses.field(default_factory=list)

    def add(self, what: str, where: range | list[int], size: float = 0.0) -> None:
        """`what` is a key of `_SAID` or of `MISFIT_CAUSES`."""
        self.events.append((what, list(where), size))

    def add_faults(self, rows: range | list[int], bad_views: Indices, drift: float) -> None:
        if len(bad_views):
            self.add("bad views", rows)
            self.bad_views.extend(set(bad_views.tolist()).difference(self.bad_views))
        if drift:
            self.add("drift", rows, drift)

    def of_slices(self) -> list[tuple[str, list[int], float]]:
        """Return the events that happened to slices, and not to rows."""
        return [each for each in self.events if "{slices}" in _SAID.get(each[0], _MISFIT)]

    def merge(self, fields: dict[str, Any]) -> None:
        self.events += fields["events"]
        self.bad_views += fields["bad_views"]

    def tell(self, view_numbers: Indices, binning: int = 1) -> None:
        """Each of our rows holds `binning` of the user's."""
        views = view_numbers[np.unique(np.array(self.bad_views, int))]
        for what, text in _SAID.items():
            if events := [each for each in self.events if each[0] == what]:
                warn(
                    text.format(
                        count=len(views), total=len(view_numbers), views=listed(views), **_facts(events, binning)
                    )
                )
        if misfits := [each for each in self.events if each[0] in MISFIT_CAUSES]:
            cause = max(
                MISFIT_CAUSES, key=lambda name: sum(size * len(at) for what, at, size in misfits if what == name)
            )
            doubt(_MISFIT.format(**_facts(misfits, binning)) + MISFIT_CAUSES[cause])


def _facts(events: list[tuple[str, list[int], float]], binning: int) -> dict[str, Any]:
    places = np.unique([index for _, where, _ in events for index in where])
    rows = (places[:, None] * binning + np.arange(binning)).ravel()
    size = max(size for _, _, size in events)
    return {"rows": counted("row", rows), "slices": counted("slice", places), "size": size}


def counted(noun: str, indices: Indices) -> str:
    """Return a noun with its rising indices.

    >>> counted("row", np.array([3])), counted("row", np.array([3, 4]))
    ('row 3', 'rows 3 to 4')
    """
    return f"{noun}{'s' if len(indices) > 1 else ''} {listed(indices)}"


def listed(indices: Indices) -> str:
    """Return rising indices as text.

    >>> listed(np.array([3, 70, 71, 72]))
    '3, 70 to 72'
    """
    runs = np.split(indices, np.flatnonzero(np.diff(indices) > 1) + 1) if len(indices) else []
    names = [f"{run[0]} to {run[-1]}" if len(run) > 1 else str(run[0]) for run in runs]
    return ", ".join(names[:_MOST_LISTED]) + (" and more" if len(names) > _MOST_LISTED else "")
