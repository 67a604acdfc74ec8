"""The algorithm for `tomopy.recon`."""

import dataclasses
import hashlib
import importlib
import itertools
import math
import pickle
import threading
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from tomodsm import checks
from tomodsm.axes import AnyShape, PerView, Sinograms, Vector, Volume
from tomodsm.backends.gridrec import Gridrec
from tomodsm.engine.needs import rows_to_choose_from
from tomodsm.engine.plan import Plan
from tomodsm.engine.planning import ThisMachine, make_plan, unpadded
from tomodsm.engine.slabs import run
from tomodsm.geometry import ParallelBeam
from tomodsm.hosts.host_options import parse, without_filter
from tomodsm.numerics import machine
from tomodsm.operators import projector_for
from tomodsm.rows import Rows
from tomodsm.settings import Settings
from tomodsm.watcher import Recorder, current, replay, warn, watching

_FILTER = ("filter_name", "filter_par")


class _Shared(NamedTuple):
    """A volume's plan, which the first chunk makes while the others wait."""

    plan: Plan
    heard: list[tuple[str, str]]
    room: threading.Semaphore  # For as many chunks at once as fit the memory.


_last_shared, _planning = dict[bytes, _Shared](), threading.Lock()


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
    found = _whole(tomo, center, recon)
    whole, first = found or (tomo, 0)
    if not checks.is_finite(tomo):
        checks.finite("tomo, as (slice, view, column),", whole, checks.FIX_THE_LOGARITHM)
    name = settings.joins_slices
    if name and np.ptp(center if (centers := _around(center, first, len(whole))) is None else centers):
        raise ValueError(f"{name} needs one center for all slices, got several; give one, or leave {name} off")
    if name and not found:
        warn(
            f"{name} cannot see beyond this chunk of TomoPy's, so chunks may leave seams; "
            "pass TomoPy's own arrays on to dsm, or use tomodsm.reconstruct"
        )
    done = 0
    allowance = ThisMachine(min(math.ceil(len(whole) / len(tomo)), machine.cores()))
    for axis, group in itertools.groupby(center.tolist()):
        some = range(done, done := done + len(list(group)))
        projector = projector_for(ParallelBeam(theta, center=axis), whole.shape[::2], (num_gridx, num_gridy))
        rows, draft = unpadded(whole, Plan.draft(projector, settings, backend))
        plan, heard, room = (_shared if name else _planned)(rows, draft, allowance)
        if first + some.start == 0:
            replay(heard)
        # One thread, with caches of its own: TomoPy has already given each core a chunk.
        plan = dataclasses.replace(plan, one_pass=dataclasses.replace(plan.one_pass), threads=1)
        with room:
            run(plan, rows, range(first + some.start, first + some.stop), recon[some.start : some.stop]).tell(
                rows.view_numbers
            )


def register_tomopy() -> None:
    """Make `tomopy.recon(..., algorithm="dsm")` work, for pipelines that can pass only a name.

    It takes the same keywords as `algorithm=dsm`. TomoPy has no interface for this, so it is added to TomoPy's own
    tables. A TomoPy that lacks those is an `ImportError`.
    """
    try:
        module = importlib.import_module("tomopy.recon.algorithm")
    except ImportError:
        raise ImportError("register_tomopy needs TomoPy; run `conda install -c conda-forge tomopy`") from None
    names, extern = (getattr(module, name, None) for name in ("allowed_recon_kwargs", "extern"))
    if not (isinstance(names, dict) and "gridrec" in names and hasattr(extern, "c_gridrec")):
        raise ImportError(
            "this TomoPy does not look up its algorithms as version 1.15 does, so 'dsm' cannot be added; "
            "pass algorithm=tomodsm.dsm, or install TomoPy 1.15"
        )
    names["dsm"] = _AnyKeyword(["num_gridx", "num_gridy", "options"])
    extern.c_dsm = _by_name  # type: ignore[union-attr]


class _AnyKeyword(list[str]):
    """TomoPy gives defaults to the keywords that are listed, and lets the others through for us to check."""

    def __contains__(self, _: object) -> bool:
        return True


def _by_name(tomo: Sinograms, center: Vector, recon: Volume, theta: PerView, **keywords: Any) -> None:
    """TomoPy wraps the keywords of a named algorithm in arrays."""
    plain: dict[str, Any] = {
        name: value[()] if isinstance(value, np.ndarray) else value for name, value in keywords.items()
    }
    plain = {name: value.item() if isinstance(value, np.generic) else value for name, value in plain.items()}
    dsm(tomo, center, recon, theta, **plain)


def _planned(rows: Rows, draft: Plan, allowance: ThisMachine) -> _Shared:
    with watching(Recorder(current.get())) as recorder:
        plan = make_plan(rows, draft, allowance)
    chunks = (machine.memory() - allowance.result_bytes(plan)) // allowance.work_bytes(plan)
    return _Shared(plan, recorder.heard, threading.Semaphore(max(int(chunks), 1)))


def _shared(rows: Rows, draft: Plan, allowance: ThisMachine) -> _Shared:
    """Chunks know nothing of each other, so a plan is known by all that it depends on."""
    scan, sample = draft.projector.scan, draft.sample(rows)
    digest = hashlib.sha256(pickle.dumps((scan.angles, scan.center, draft.projector.lattice.shape, machine.memory())))
    digest.update(pickle.dumps((draft.settings.as_options(), id(draft.one_pass.backend), sample.rows)))
    for row in rows_to_choose_from(draft, sample):
        digest.update(rows.read(np.array([row])).values.tobytes())
    with _planning:
        if (key := digest.digest()) not in _last_shared:
            _last_shared.clear()
            _last_shared[key] = _planned(rows, draft, allowance)
        return _last_shared[key]


def _merged(options: Mapping[str, Any] | Settings | None, keywords: dict[str, Any]) -> dict[str, Any]:
    options = {"settings": options} if isinstance(options, Settings) else {} if options is None else options
    if not isinstance(options, Mapping):
        raise TypeError(f"options must be a dict or a Settings, got {options!r}")
    if twice := sorted(options.keys() & keywords.keys()):
        raise ValueError(f"{', '.join(twice)} was given both in options and as a keyword; give it once")
    return {**options, **keywords}


def _whole(chunk: Sinograms, center: Vector, recon: Volume) -> tuple[Sinograms, int] | None:
    """Return the stack that TomoPy cut this chunk from, and where in that it begins, if that can be told.

    TomoPy cuts the data, the centres and the result alike. Each may be part of a larger array of the user's, so
    the shorter of the last two tells the stack's extent.
    """
    places = [place for part in (center, recon) if (place := _place_of(part))]
    count, first = min(places, default=(len(chunk), 0))
    stack = _around(chunk, first, count)
    return None if stack is None else (stack, first)


def _place_of(part: AnyShape) -> tuple[int, int] | None:
    """Return how many slices the array that this is part of could hold, and which of them is the part's first."""
    base = part if part.base is None else part.base
    if not (isinstance(base, np.ndarray) and base.flags.forc and part.flags.c_contiguous):
        return None
    return base.nbytes // part[:1].nbytes, (part.ctypes.data - base.ctypes.data) // part[:1].nbytes


def _around(part: AnyShape, first: int, count: int) -> AnyShape | None:
    """Return `count` slices of the same array, of which the part begins at `first`, if it has them."""
    place = _place_of(part)
    if place is None or not 0 <= place[1] - first <= place[0] - count:
        return None
    base = part if part.base is None else part.base
    start = part.ctypes.data - base.ctypes.data - first * part[:1].nbytes
    memory = base.reshape(-1, order="A").view(np.uint8)[start : start + count * part[:1].nbytes]
    return memory.view(part.dtype).reshape(-1, *part.shape[1:])
