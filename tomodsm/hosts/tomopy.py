"""The algorithm for `tomopy.recon`."""

import itertools
from collections.abc import Mapping
from typing import Any

import numpy as np

from tomodsm import checks
from tomodsm.axes import PerView, Sinograms, Vector, Volume
from tomodsm.backends.gridrec import Gridrec
from tomodsm.geometry import ParallelBeam, Scan
from tomodsm.hosts.host_options import parse, without_filter
from tomodsm.reconstruction import grid_for, run
from tomodsm.settings import Settings
from tomodsm.slicewise import Reconstructor, Stack

_FILTER = ("filter_name", "filter_par")


class _GridrecOnChunks(Gridrec):
    """A call costs a sixth of a pair of slices to set up. Here a thread has many slices, and no memory budget."""

    batch = 4


def dsm(
    tomo: Sinograms,
    center: Vector,
    recon: Volume,
    theta: PerView,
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
    settings, backend = parse(without_filter(_merged(options, keywords), _FILTER), own=_GridrecOnChunks)
    if recon.shape != (wanted := (len(tomo), int(num_gridx), int(num_gridy))):
        raise ValueError(
            f"init_recon must have one image of shape {wanted[1:]} for each slice, got {recon.shape} for {len(tomo)} "
            "slices; leave it out, since DSM does not start from it"
        )
    if not checks.is_finite(tomo):
        checks.finite("tomo, as (slice, view, column),", _whole(tomo, center)[0], checks.FIX_THE_LOGARITHM)
    whole, first = _whole(tomo, center) if settings.volumetric else (tomo, 0)
    if settings.volumetric and np.ptp(center.base if isinstance(center.base, np.ndarray) else center):
        raise ValueError("volumetric needs one center for all slices, got several; give one, or leave volumetric off")
    done = 0
    for axis, alike in itertools.groupby(center.tolist()):
        some = range(done, done := done + len(list(alike)))
        scan = Scan.of(ParallelBeam(theta, center=axis), tomo.shape[2])
        job = Reconstructor(scan, grid_for(scan, (num_gridx, num_gridy), None), settings, backend)
        # One thread: TomoPy has already given each core a chunk.
        run(job, Stack(whole), recon[some.start : some.stop], range(first + some.start, first + some.stop))


def _merged(options: Mapping[str, Any] | Settings | None, keywords: dict[str, Any]) -> dict[str, Any]:
    options = {"settings": options} if isinstance(options, Settings) else {} if options is None else options
    if not isinstance(options, Mapping):
        raise TypeError(f"options must be a dict or a Settings, got {options!r}")
    if twice := sorted(options.keys() & keywords.keys()):
        raise ValueError(f"{', '.join(twice)} was given both in options and as a keyword; give it once")
    return {**options, **keywords}


def _whole(chunk: Sinograms, center: Vector) -> tuple[Sinograms, int]:
    """Return the stack that TomoPy cut this chunk from, and where in that it begins.

    The chunk may be a view of a larger array of the user's, so it is the centres that tell the stack's extent:
    TomoPy cuts them alike, from an array with one for each slice.
    """
    centers = center.base
    if not isinstance(centers, np.ndarray) or centers.ndim != 1 or not isinstance(chunk.base, np.ndarray):
        return chunk, 0
    first = (center.ctypes.data - centers.ctypes.data) // center.itemsize
    start = chunk.ctypes.data - chunk.base.ctypes.data - first * chunk[0].nbytes
    size = len(centers) * chunk[0].nbytes
    if not (chunk.base.flags.forc and start >= 0 and start + size <= chunk.base.nbytes):
        return chunk, 0
    memory = chunk.base.reshape(-1, order="A").view(np.uint8)[start : start + size]
    return memory.view(chunk.dtype).reshape(-1, *chunk.shape[1:]), first
