"""The settings, with all that is "auto" in them chosen from surveys."""

import dataclasses
from collections.abc import Sequence

import numpy as np

from tomodsm.axes import Vector
from tomodsm.core.domain import Domain, Support, field_of_view
from tomodsm.core.probe import Probe
from tomodsm.geometry import Grid, ScanGeometry
from tomodsm.settings import Settings, given_or
from tomodsm.survey.air import maybe_material
from tomodsm.survey.findings import Findings
from tomodsm.survey.plate import Plate
from tomodsm.survey.spectrum import pooled
from tomodsm.survey.surveyor import Survey, SurveyOptions
from tomodsm.tuning import across
from tomodsm.tuning.prior import DIGITS, PriorChoice, choose_prior, ray_noise, with_strengths
from tomodsm.tuning.probe_choice import Evidence, choose_probe
from tomodsm.tuning.sampling import Sampling, is_complete, is_dense
from tomodsm.tuning.support import choose_support, fills_the_image, truncation
from tomodsm.watcher import warn

_PRISM = 0.98  # Empirical: a prism's typical row cast at least this share of the widest shadow.
_MOST_ACROSS = 1.5  # Limit: on a step between slices, against one within them, since a few slices may yet differ.


@dataclasses.dataclass(frozen=True, eq=False)
class Choice:
    """What is chosen once for a volume. What is None is chosen by each slice for itself."""

    probe: Probe | None = None  # Within slices.
    taps: Vector = dataclasses.field(default_factory=lambda: np.ones(1))  # The probe across them.
    prior: PriorChoice | None = None

    @property
    def halo(self) -> int:
        return len(self.taps) // 2


@dataclasses.dataclass(frozen=True, eq=False)
class Bounds:
    """Where the object lies, as far as that holds for the whole volume."""

    support: Support | None  # Of every slice, if the rows gave one outline for all.
    overhang: float  # The most columns by which it goes on beyond the field of view.
    truncated: float  # As in `Support`.
    plate: Plate | None


class Tuner:
    """`given` is the domain that the settings give, if any."""

    def __init__(self, scan: ScanGeometry, given: Domain | None, settings: Settings) -> None:
        self._scan, self._settings = scan, settings
        self._kind = settings.support if isinstance(settings.support, str) else "mask"
        self.given = given

    @property
    def reach(self) -> float:
        """The farthest from the axis that a slice may be shown."""
        return self.given.radius if self.given else self._scan.radii[1]

    @property
    def options(self) -> SurveyOptions:
        """What must be surveyed for these settings."""
        settings = self._settings
        return SurveyOptions(
            mend=bool(settings.outliers),
            sparse_zingers=settings.outliers is True,
            zero_air=self.reach <= self._scan.radii[1] + 1,  # A wider domain says that the ends are not air.
            outline=self.wants_hull,
            spectrum=bool(settings.refine) or "auto" in (settings.gamma, settings.width, settings.alpha),
            whole_silhouette=settings.cuts_to_hull,
        )

    def support(self, survey: Survey) -> Support:
        if self.given:
            return Support((self.given,), truncated=truncation(survey))
        return choose_support(survey, self._kind)

    def bounds(self, found: Findings) -> Bounds:
        support = self._prism(found.prism, found.silhouette) if found.prism else None
        truncated = float(found.plate.is_wide) if found.plate else max(map(truncation, found.surveys))
        return Bounds(support, found.overhang, truncated, found.plate)

    def _prism(self, rows: Sequence[Survey], silhouette: Survey | None) -> Support:
        """Return one support for all of a cone's slices, from some rows and the most that any row holds.

        The hull's map suits only slices that fill it. So unless the user asks for the hull, it serves only an object
        that is itself a prism, and cuts nothing.
        """
        widest = max(rows, key=lambda row: row.air.overhang)
        peak = max(row.air.peak for row in rows)
        at_ends = max(row.air.at_ends + (0 if self._settings.cuts_to_hull else row.air.matrix) for row in rows)
        if silhouette is None or silhouette.outline is None or maybe_material(at_ends, peak) > 0.5:
            return self.support(widest)
        if self._settings.cuts_to_hull:
            return Support((Domain.hull(silhouette.outline.body, silhouette.outline.extent),))
        whole, *widths = (each.spectrum.width for each in (silhouette, *rows) if each.spectrum)
        if np.median(widths) < _PRISM * whole:
            return self.support(widest)
        hull = Domain.hull(silhouette.outline.body, field_of_view(self._scan))
        return Support((dataclasses.replace(hull, is_open=True),))

    def probe(self, surveys: Sequence[Survey]) -> Probe:
        """Return the one probe that suits these slices best."""
        gamma, width, alpha = self._settings.gamma, self._settings.width, self._settings.alpha
        if gamma != "auto" and width != "auto" and alpha != "auto":
            return Probe(gamma, width, alpha)
        return choose_probe(evidence_of(surveys), self._settings)

    def for_volume(self, found: Findings, aspect: float) -> tuple[Choice, Settings]:
        """Return the choice, and the settings that would give it again for any data.

        Slices inform each other if their correlation was measured. `aspect` is a voxel's width over its depth.
        """
        surveys, correlation, fixed = found.surveys, found.correlation, self._settings
        if found.has_faint_parts and self._kind == "auto":
            fixed = dataclasses.replace(fixed, support="uncut")
        if fixed.refine:
            fixed = with_strengths(surveys, fixed)
        if fixed.refine or fixed.learn:
            fixed = dataclasses.replace(fixed, noise=given_or(fixed.noise, ray_noise(surveys), DIGITS))
        if correlation is None:
            if idle := [name for name in ("width_across", "coupling") if getattr(fixed, name) != "auto"]:
                warn(f"{' and '.join(idle)} can have no effect on slices that are made alone; set volumetric=True")
            return Choice(probe := self.probe(surveys)), _with_probe(fixed, probe)

        evidence = evidence_of(surveys)
        width = across.choose_width(evidence, correlation, fixed)
        fixed, taps, prior = (
            dataclasses.replace(fixed, width_across=width),
            across.taps_for(width, fixed.sharpness),
            None,
        )
        probe = choose_probe(across.averaged(evidence, correlation, taps), fixed)
        if fixed.refine:
            # Total variation keeps real edges, so it takes the stronger coupling that the data allow.
            allowed = min(aspect / max(correlation.least_stretch, 1 / _MOST_ACROSS), _MOST_ACROSS)
            fixed = dataclasses.replace(fixed, coupling=(coupling := given_or(fixed.coupling, allowed)))
            prior = choose_prior(surveys, fixed, coupling)
        return Choice(probe, across.trimmed(taps), prior), _with_probe(fixed, probe)

    def warn_of_unlearnt(self, found: Findings) -> None:
        """Warn of the settings that a denoiser does not heed. Those that were chosen from these data pass."""
        settings = self._settings
        automatic = Tuner(self._scan, self.given, dataclasses.replace(settings, width="auto", alpha="auto"))
        probe = automatic.for_volume(found, 1)[0].probe
        unheeded = [
            name for name in ("width", "alpha") if getattr(settings, name) not in ("auto", getattr(probe, name))
        ]
        if settings.noise != "auto":  # They are another scan's, as `tune` gave them.
            unheeded = []
        for name in unheeded + ["volumetric"] * settings.volumetric:
            warn(f"{name} has next to no effect on a learnt volume, as the denoiser replaces the probe; use sharpness")

    def wants_square(self, found: Findings, grid: Grid) -> bool:
        """Refinement must know if the object ends with the image, or it would spread the corners beyond that."""
        return self._kind == "auto" and self._settings.refine > 0 and fills_the_image(found.typical, grid)

    def wants_hull(self, good_views: ScanGeometry) -> bool:
        """The hull helps where views are few or a range is missing. Elsewhere it would only blank the air."""
        if self._kind not in ("auto", "uncut"):
            return self._settings.cuts_to_hull
        return not (is_dense(self._scan) and is_complete(good_views))


def _with_probe(settings: Settings, probe: Probe) -> Settings:
    """Sharpness is then part of the width, unless more depends on it."""
    sharpness = settings.sharpness if settings.refine or settings.joins_slices else 0
    return dataclasses.replace(settings, gamma=probe.gamma, width=probe.width, alpha=probe.alpha, sharpness=sharpness)


def evidence_of(surveys: Sequence[Survey]) -> list[Evidence]:
    spectra = pooled([each.spectrum for each in surveys if each.spectrum])
    return [Evidence(power, power.area, Sampling.of(each.scan)) for each, power in zip(surveys, spectra, strict=True)]
