"""A detector row's sinogram, mended and measured. Each step rests on those before it, and none is revised."""

import functools
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from tomodsm.axes import Indices, Sinogram
from tomodsm.geometry import ScanGeometry
from tomodsm.survey.air import Air, AirGauge
from tomodsm.survey.bad_views import find_bad_views
from tomodsm.survey.leaving import farthest_overhang
from tomodsm.survey.neighbours import Correlation
from tomodsm.survey.noise import Noise, ViewDifferences
from tomodsm.survey.outline import Outline, OutlineFinder
from tomodsm.survey.padding import continued, filled_with_zeros
from tomodsm.survey.spectrum import Spectrum
from tomodsm.survey.statistics import SURE
from tomodsm.survey.zingers import ZingerFilter

_NOTABLE_DRIFT = 0.05  # Limit: of the peak line integral. Every beam drifts by less, and that gets no warning.
# Chosen, each for the reason beside it:
_NOISE_RAYS = 12_000  # Enough for the noise at each level to a few percent.
_SPECTRUM_RAYS = 48_000  # Enough for the power in each band to a few percent.
# Empirical:
_SPECTRUM_ORDER = 8  # Of the differences. A higher one cancels little more of the object, and needs more views.


@dataclass(frozen=True, eq=False)
class Survey:
    """What was measured in one detector row."""

    scan: ScanGeometry  # The good views that see the row's slices.
    noise: Noise
    air: Air
    outline: Outline | None  # None if it was not asked for, or no object was seen.
    spectrum: Spectrum | None  # None if it was not asked for.

    @property
    def notable_drift(self) -> float:
        """The range of the beam's drift, if it is worth a warning beside this row's signal and noise, or else 0."""
        size = float(np.ptp(self.air.drift))
        return size if size > max(_NOTABLE_DRIFT * self.air.peak, SURE * self.noise.in_air / 2) else 0.0


@dataclass(frozen=True, eq=False)
class MendedRow(Survey):
    """A survey with the row itself."""

    sinogram: Sinogram  # The good views, without zingers, and with the air at zero.
    bad_views: Indices  # The indices of the others.
    zingers: int
    made_up: Sinogram | None  # Like the sinogram: which rays stand in for zingers and dead pixels, if any do.

    @property
    def good_views(self) -> Indices:
        return np.delete(np.arange(len(self.sinogram) + len(self.bad_views)), self.bad_views)

    @property
    def farthest_overhang(self) -> float:
        return farthest_overhang(self.sinogram, self.scan, self.noise, self.air)

    def without_data(self) -> Survey:
        return Survey(self.scan, self.noise, self.air, self.outline, self.spectrum)


@dataclass(frozen=True)
class SurveyOptions:
    """What a survey is to do."""

    mend: bool = True  # Leave out bad views, replace zingers and level the beam.
    bad_views: bool = True  # Whether mending includes the first of those,
    level_beam: bool = True  # and the last.
    sparse_zingers: bool = False  # Look for zingers even where views are far apart.
    zero_air: bool = True
    outline: Callable[[ScanGeometry], bool] | None = None  # Says whether the good views call for an outline.
    spectrum: bool = True
    whole_silhouette: bool = False  # Whether a volume's outline comes from all its rows, and not only the sample rows.


class Surveyor:
    """For any number of slices of one scan. Threads may share it."""

    def __init__(self, scan: ScanGeometry, options: SurveyOptions) -> None:
        self._scan, self._options = scan, options
        # Neighbouring slices usually have the same bad views.
        self._filters = functools.lru_cache(maxsize=4)(functools.partial(_Filters, scan, options))

    def __call__(self, sinogram: Sinogram, made_up: Sinogram | None = None) -> MendedRow:
        """Survey a float32 (view, column) sinogram, which is never changed. Some rays may be `made_up` already."""
        return self.together([(sinogram, made_up)])[0]

    def together(self, rows: Sequence[tuple[Sinogram, Sinogram | None]]) -> list[MendedRow]:
        """Survey several such rows. A view is bad if most of them say so, and the beam's drift is their median."""
        options, bad = self._options, np.zeros(0, int)
        if options.mend:
            rows = [_without_filled_zeros(*row) for row in rows]
        if options.mend and options.bad_views:
            votes = sum(find_bad_views(sinogram, self._scan.angles) for sinogram, _ in rows)
            bad = np.flatnonzero(2 * votes > len(rows))
        filters = self._filters(tuple(bad.tolist()))
        cleaned = [self._cleaned(*row, bad, filters) for row in rows]

        gauges = [AirGauge(sinogram, filters.scan, noise) for sinogram, noise, _, _ in cleaned]
        drift = np.zeros(len(filters.scan.angles))
        if options.mend and options.level_beam:
            drifts = [gauge.drift() for gauge in gauges]
            drift = np.median(drifts, axis=0) if len(drifts) > 1 else drifts[0]

        mended = []
        for (sinogram, noise, zingers, made_up), gauge in zip(cleaned, gauges, strict=True):
            air = gauge.air(drift, options.zero_air)
            level = air.removed_from(sinogram)
            outline = filters.find_outline(level, noise, air) if filters.find_outline else None
            spectrum = Spectrum.of(level, filters.high_differences, noise) if options.spectrum else None
            mended.append(MendedRow(filters.scan, noise, air, outline, spectrum, level, bad, zingers, made_up))
        return mended

    def correlation(self, neighbours: Iterable[tuple[MendedRow, MendedRow]]) -> Correlation:
        """Return the correlation between neighbouring slices, from some pairs of them."""
        slices, differences = [], []
        for first, second in neighbours:
            bad = np.union1d(first.bad_views, second.bad_views)
            filters = self._filters(tuple(bad.tolist()))
            views = np.arange(len(self._scan.angles))
            one, other = (each.sinogram[~np.isin(np.delete(views, each.bad_views), bad)] for each in (first, second))
            slices.append(Spectrum.of(one, filters.high_differences, first.noise))
            differences.append(Spectrum.of(other - one, filters.high_differences, first.noise, shadows=one))
        return Correlation.of(slices, differences)

    def _cleaned(
        self, sinogram: Sinogram, made_up: Sinogram | None, bad: Indices, filters: "_Filters"
    ) -> tuple[Sinogram, Noise, int, Sinogram | None]:
        """Return the good views without zingers, their noise, the number of zingers, and which rays are made up."""
        good = np.delete(sinogram, bad, axis=0) if len(bad) else sinogram
        made_up = None if made_up is None else np.delete(made_up, bad, axis=0)
        noise = Noise.of(good, filters.second_differences)
        cleaned, zingers = filters.remove_zingers(good, noise) if self._options.mend else (good, 0)
        if zingers:
            made_up = (cleaned != good) | (False if made_up is None else made_up)
        return cleaned, noise, zingers, made_up


def _without_filled_zeros(sinogram: Sinogram, made_up: Sinogram | None) -> tuple[Sinogram, Sinogram | None]:
    if (zeros := filled_with_zeros(sinogram)) is None:
        return sinogram, made_up
    sinogram, filled = continued(sinogram, zeros)
    return sinogram, filled if made_up is None else filled | made_up


class _Filters:
    """The differences and searches that depend on the good views' angles alone."""

    def __init__(self, scan: ScanGeometry, options: SurveyOptions, bad_views: tuple[int, ...]) -> None:
        self.scan = scan = scan.without(bad_views)
        folded = scan.angles % (2 * np.pi)
        self.second_differences = ViewDifferences.of(folded, 2, max(_NOISE_RAYS // scan.columns, 16))
        order = min(_SPECTRUM_ORDER, (len(scan.angles) + 1) // 2)  # At least half the views start a window.
        self.high_differences = ViewDifferences.of(folded, order, max(_SPECTRUM_RAYS // scan.columns, 56))
        self.remove_zingers = ZingerFilter(scan.path, options.sparse_zingers)
        self.find_outline = OutlineFinder(scan) if options.outline and options.outline(scan) else None
