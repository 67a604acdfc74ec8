"""A scan's flat and dark fields, or what stands in for them."""

import logging

import numpy as np

from tomodsm.axes import Projections
from tomodsm.io.averaging import levels, mean_dark, mean_flats
from tomodsm.io.raw_scan import RawScan
from tomodsm.pipeline.region import Region
from tomodsm.preparation.counts import Fields
from tomodsm.survey.rows import SAMPLE_ROWS, evenly

log = logging.getLogger("tomodsm.pipeline")

_BRIGHT_AIR = 0.8  # Of the mean counts. Air is brighter than that even under a beam that fades toward its edges.
_VIEWS = 32  # From which air is measured.


def times_of(raw_scan: RawScan) -> tuple[float, ...]:
    return (0.0,) if raw_scan.flat_times is None else tuple(np.unique(raw_scan.flat_times).tolist())


def fields_of(raw_scan: RawScan, region: Region, hardening: tuple[float, ...]) -> Fields:
    """Return them in a region's pixels. They are measured on whole frames, whose edges are the likeliest air."""
    if raw_scan.logged:
        return Fields(hardening=hardening)
    views, count, _ = raw_scan.projections.shape
    rows = evenly(count, SAMPLE_ROWS)
    sample = raw_scan.projections.read(rows, np.union1d(0, evenly(views, _VIEWS)))  # (view, row, column)
    beam = float(levels(raw_scan.flats).max() if raw_scan.flats else np.quantile(np.nan_to_num(sample[:, 0]), 0.99))
    dark = mean_dark(raw_scan.darks, beam) if raw_scan.darks else np.zeros(raw_scan.projections.shape[1:], np.float32)
    flat = mean_flats(raw_scan.flats, dark, raw_scan.flat_times) if raw_scan.flats else None
    counts = sample - dark[rows]
    if flat is None or not flat.any():  # Some beamlines save one frame of zeros for none.
        flat = np.array([dark + _open_beam(counts, raw_scan)] * len(times_of(raw_scan)))
    elif np.ptp(flat) == 0 and flat.max() <= 1 and _air_level(counts) < _BRIGHT_AIR * np.nanmean(counts):
        raise ValueError(
            f"the flats of {raw_scan.path} are a placeholder, all {flat.max():g}, and its edges are not bright as air "
            "would be; add --logged if it holds line integrals, or give real flats with --flats"
        )
    elif not (flat > dark).any():
        raise ValueError(
            f"the flats of {raw_scan.path} are nowhere above its darks; give others with --flats and --darks"
        )
    return Fields(region.cut(flat), region.cut(dark), times_of(raw_scan), hardening)


def _air_level(counts: Projections) -> float:
    """Return the (view, row, column) counts at the brighter end of the detector."""
    counts, band = np.nan_to_num(counts, posinf=0, neginf=0), max(counts.shape[2] // 32, 1)
    written = counts[(counts > 0).any(axis=(1, 2))] if (counts > 0).any() else counts
    return float(max(np.median(written[..., :band]), np.median(written[..., -band:])))


def _open_beam(counts: Projections, raw_scan: RawScan) -> np.float32:
    counts, level = np.nan_to_num(counts, posinf=0, neginf=0), _air_level(counts)
    if not counts.any():
        raise ValueError(
            f"{raw_scan.projections.name} holds only zeros; check the file, or name other frames with --data"
        )
    if not level > _BRIGHT_AIR * counts.mean() or level <= 0:
        raise ValueError(
            f"{raw_scan.path} has no flats, and its edges are not bright as air would be; "
            "add --flats, or --logged if it holds line integrals"
        )
    log.warning("no flats: air is taken as %.6g counts, from the edge of the detector; --flats gives real ones", level)
    return np.float32(level)
