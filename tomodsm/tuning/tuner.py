"""The settings, with all that is "auto" in them chosen from surveys."""

import warnings
from collections.abc import Sequence

import numpy as np

from tomodsm.core.domain import Domain, Support, field_of_view
from tomodsm.core.probe import Probe
from tomodsm.geometry import Grid, Scan
from tomodsm.settings import Settings
from tomodsm.survey.air import maybe_material
from tomodsm.survey.surveyor import Brief, Survey
from tomodsm.tuning.probe_choice import Evidence, choose_probe
from tomodsm.tuning.sampling import Sampling, is_complete, is_dense
from tomodsm.tuning.support import choose_support, is_truncated

_PRISM = 0.98  # The typical row of a prism casts a shadow of at least this share of the widest.


class Tuner:
    def __init__(self, scan: Scan, grid: Grid, settings: Settings) -> None:
        self._scan, self._settings = scan, settings
        self._kind = settings.support if isinstance(settings.support, str) else "mask"
        self.given = None if self._kind in ("auto", "hull") else Domain.given(settings.support, grid)

    @property
    def reach(self) -> float:
        """The farthest from the axis that a slice may be shown."""
        return self.given.radius if self.given else self._scan.radii[1]

    @property
    def brief(self) -> Brief:
        """What must be surveyed for these settings."""
        settings = self._settings
        return Brief(
            mend=bool(settings.outliers),
            sparse_zingers=settings.outliers is True,
            zero_air=self.reach <= self._scan.radii[1] + 1,  # A wider domain says that the ends are not air.
            outline=self._wants_hull,
            spectrum=bool(settings.refine) or "auto" in (settings.gamma, settings.width, settings.alpha),
        )

    def support(self, survey: Survey) -> Support:
        if self.given:
            return Support((self.given,), truncated=is_truncated(survey))
        support = choose_support(survey, flat_is_air=self._kind == "hull")
        if self._kind == "hull" and support.widest.kind != "hull":
            warnings.warn(
                "support='hull' found no outline with air all round it, and uses the field of view", stacklevel=2
            )
        return support

    def prism(self, rows: Sequence[Survey], silhouette: Survey | None) -> Support:
        """Return one support for all of a cone's slices, from some rows and the most that any row holds.

        The hull's map suits only slices that fill it. So unless the user asks for the hull, it serves only an object
        that is itself a prism, and cuts nothing.
        """
        widest = max(rows, key=lambda row: row.air.overhang)
        peak = max(row.air.peak for row in rows)
        doubt = max(row.air.at_ends + (0 if self._kind == "hull" else row.air.matrix) for row in rows)
        if silhouette is None or silhouette.outline is None or maybe_material(doubt, peak) > 0.5:
            return self.support(widest)
        if self._kind == "hull":
            return Support((Domain.hull(silhouette.outline.body, silhouette.outline.extent),))
        whole, *widths = (each.spectrum.width for each in (silhouette, *rows) if each.spectrum)
        if np.median(widths) < _PRISM * whole:
            return self.support(widest)
        return Support((Domain.hull(silhouette.outline.body, field_of_view(self._scan)),))

    def probe(self, surveys: Sequence[Survey]) -> Probe:
        """Return the one probe that suits these slices best."""
        gamma, width, alpha = self._settings.gamma, self._settings.width, self._settings.alpha
        if gamma != "auto" and width != "auto" and alpha != "auto":
            return Probe(gamma, width, alpha)
        return choose_probe(evidence_of(surveys), self._settings)

    def _wants_hull(self, good_views: Scan) -> bool:
        """The hull helps where views are few or a range is missing. Elsewhere it would only blank the air."""
        if self._kind != "auto":
            return self._kind == "hull"
        return not (is_dense(self._scan) and is_complete(good_views))


def evidence_of(surveys: Sequence[Survey]) -> list[Evidence]:
    return [Evidence(each.spectrum, each.spectrum.area, Sampling.of(each.scan)) for each in surveys if each.spectrum]
