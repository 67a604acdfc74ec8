"""The algorithm for `tomopy.recon`."""

import itertools
from collections.abc import Mapping
from typing import Any

import numpy as np

from tomodsm import checks
from tomodsm.backends.gridrec import Gridrec
from tomodsm.geometry import ParallelBeam, Scan
from tomodsm.hosts.options import parse, without_filter
from tomodsm.numerics.arrays import Array
from tomodsm.reconstruction import Reconstructor, grid_for
from tomodsm.settings import Settings

_FILTER = ("filter_name", "filter_par")


def dsm(
    tomo: Array,
    center: Array,
    recon: Array,
    theta: Array,
    *,
    num_gridx: int,
    num_gridy: int,
    options: Mapping[str, Any] | Settings | None = None,
    **keywords: Any,
) -> None:
    """The Direct Sampling Method, as `tomopy.recon(projections, theta, algorithm=dsm)`.

    Give any field of `Settings`, a whole `settings`, or a `backend` ("tomopy", the default, or
    "native" or "astra") to `tomopy.recon` as a keyword or in `options`. `center` is the column
    index of the axis, as for gridrec; left out, TomoPy makes it `columns / 2`. gridrec's
    `filter_name` and `filter_par` give a warning, since the probe replaces the filter.
    """
    settings, backend = parse(without_filter(_merged(options, keywords), _FILTER), own=Gridrec)
    if recon.shape != (wanted := (len(tomo), int(num_gridx), int(num_gridy))):
        raise ValueError(
            f"init_recon must have one image of shape {wanted[1:]} for each slice, got {recon.shape} for {len(tomo)} "
            "slices; leave it out, since DSM does not start from it"
        )
    if not checks.is_finite(tomo):
        checks.finite("tomo, as (slice, view, column),", _whole(tomo), checks.FIX_THE_LOGARITHM)
    first = 0
    for axis, run in itertools.groupby(center.tolist()):
        some = slice(first, first := first + len(list(run)))
        scan = Scan.of(ParallelBeam(theta, center=axis), tomo.shape[2])
        # One thread: TomoPy has already given each core a chunk.
        Reconstructor(scan, grid_for(scan, (num_gridx, num_gridy), None), settings, backend).run(
            tomo[some], recon[some]
        )


def _merged(options: Mapping[str, Any] | Settings | None, keywords: dict[str, Any]) -> dict[str, Any]:
    options = {"settings": options} if isinstance(options, Settings) else {} if options is None else options
    if not isinstance(options, Mapping):
        raise TypeError(f"options must be a dict or a Settings, got {options!r}")
    if twice := sorted(options.keys() & keywords.keys()):
        raise ValueError(f"{', '.join(twice)} was given both in options and as a keyword; give it once")
    return {**options, **keywords}


def _whole(chunk: Array) -> Array:
    """Return the stack that TomoPy cut this chunk from, so that an error can count and index in it."""
    base = chunk.base
    whole = isinstance(base, np.ndarray) and base.shape[1:] == chunk.shape[1:] and base.strides[1:] == chunk.strides[1:]
    return np.asarray(base) if whole else chunk
