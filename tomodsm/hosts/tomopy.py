"""The algorithm for `tomopy.recon`."""

import dataclasses
import importlib
import itertools
import math
import threading
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from tomodsm import checks
from tomodsm.axes import PerView, Sinograms, Vector, Volume
from tomodsm.backends.gridrec import Gridrec
from tomodsm.core.backprojector import Backend
from tomodsm.engine.centering import centered
from tomodsm.engine.plan import Plan
from tomodsm.engine.planning import ThisMachine, make_plan, narrowed, tuned
from tomodsm.engine.slabs import run
from tomodsm.geometry import AnyBeam, ParallelBeam, as_beam
from tomodsm.hosts.host_options import parse, without_unused
from tomodsm.hosts.tomopy_chunks import Calls, Chunk
from tomodsm.numerics import machine
from tomodsm.operators import projector_for
from tomodsm.progress import watcher_for
from tomodsm.rows import InMemory, Rows
from tomodsm.settings import Settings
from tomodsm.survey.padding import measured_columns
from tomodsm.watcher import Recorder, replay, warn, watching

_TOMO = "tomo, as (slice, view, column),"
_FILTER = ("filter_name", "filter_par")
# The keywords of TomoPy's iterative algorithms, with those of their accelerated forms.
_ITERATIVE = (
    "reg_par", "reg_data", "num_block", "ind_block",
    "accelerated", "pool_size", "interpolation", "device", "grid_size", "block_size",
)  # fmt: skip


class _Volume(NamedTuple):
    """What the chunks of one call share."""

    plan: Plan
    columns: range  # Those that are not padding.
    room: threading.Semaphore  # For as many chunks at once as fit the memory.


_calls = Calls[_Volume]()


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
    "native" or "astra") to `tomopy.recon` as a keyword or in `options`. All slices of a call get
    one probe. `center` is the column index of the axis, as for gridrec. Left out, it is the middle
    column, unless the data surely put it elsewhere. A `num_iter` above 1 means refinement, unless
    `refine` is given, and `progress=True` shows a progress bar. The keywords of TomoPy's other
    algorithms give one warning.
    """
    given = _merged(options, keywords)
    watcher = watcher_for(given.pop("progress", False))
    iterations = checks.count("num_iter", given.pop("num_iter", 1), 0)
    with watching(Recorder(watcher)) as of_options:
        settings, backend = parse(without_unused(given, _FILTER, _ITERATIVE), _GridrecOnChunks, iterations)
    shape = int(num_gridx), int(num_gridy)
    if recon.shape != (len(tomo), *shape):
        raise ValueError(
            f"init_recon must have one image of shape {shape} for each slice, got {recon.shape} for {len(tomo)} "
            "slices; leave it out, since DSM does not start from it"
        )
    chunk = Chunk.of(tomo, center, recon)
    if not checks.is_finite(tomo):
        checks.finite(_TOMO, chunk.stack, checks.FIX_THE_LOGARITHM)

    def planned() -> _Volume:
        replay(of_options.heard)
        return _planned(chunk, theta, shape, settings, backend)

    request = settings, backend, shape, theta.tobytes()
    with watching(watcher), _calls.joined(chunk, request, planned) as (volume, advance), volume.room:
        for slices, plan, rows in _runs(chunk, volume, theta):
            alone = _alone(plan.with_method(_alone(plan.method)))
            images = recon[slices.start - chunk.slices.start :][: len(slices)]
            run(alone, rows, slices, images, advance).tell(rows.view_numbers)


def _alone(plan: Plan) -> Plan:
    """Return it for one thread, with caches of its own: TomoPy has already given each core a chunk."""
    return dataclasses.replace(plan, one_pass=dataclasses.replace(plan.one_pass), threads=1)


def _planned(chunk: Chunk, theta: PerView, shape: tuple[int, int], settings: Settings, backend: Backend) -> _Volume:
    stack, centers, name = chunk.stack, chunk.centers, settings.joins_slices
    if name and np.ptp(centers):
        raise ValueError(f"{name} needs one center for all slices, got several; give one, or leave {name} off")
    if chunk.is_cut_off and (name or not settings.is_fixed):
        harm = f"{name} may leave seams" if name else "each chunk gets a filter of its own"
        warn(
            f"DSM cannot see beyond this chunk of TomoPy's, so {harm}; "
            "pass TomoPy's own arrays on to dsm, or use tomodsm.reconstruct"
        )
    filled_in = stack.shape[2] / 2  # By TomoPy, for a centre that is left out.
    is_left_out = (centers == filled_in).all()
    given = as_beam(ParallelBeam(theta, center=None if is_left_out else float(np.median(centers))))
    beam = centered(stack, given, _TOMO, perhaps=filled_in)
    columns = measured_columns(stack)
    rows, draft = _drafted(stack, columns, beam, shape, settings, backend)
    allowance = ThisMachine(min(math.ceil(len(stack) / len(chunk.slices)), machine.cores()))
    plan = make_plan(rows, draft, allowance)
    at_once = (machine.memory() - allowance.result_bytes(plan)) // allowance.work_bytes(plan)
    is_narrowed = plan.projector.scan.columns < stack.shape[2]
    return _Volume(plan, columns if is_narrowed else range(stack.shape[2]), threading.Semaphore(max(int(at_once), 1)))


def _runs(chunk: Chunk, volume: _Volume, theta: PerView) -> Iterator[tuple[range, Plan, Rows]]:
    """Yield each run of the chunk's slices that have one centre, with its plan and its data."""
    plan, columns = volume.plan, volume.columns
    if not np.ptp(chunk.centers):
        yield chunk.slices, plan, InMemory(chunk.stack[..., columns.start : columns.stop], name=_TOMO)
        return
    for axis, group in itertools.groupby(chunk.slices, lambda index: float(chunk.centers[index])):
        indices, beam = list(group), ParallelBeam(theta, center=axis)
        shape = plan.projector.lattice.grid.shape
        rows, draft = _drafted(chunk.stack, columns, beam, shape, plan.chosen, plan.one_pass.backend)
        with watching(Recorder()):  # The call's own plan has said all.
            own = tuned(rows, draft)
        yield range(indices[0], indices[-1] + 1), own, rows


def _drafted(
    stack: Sinograms, columns: range, beam: AnyBeam, shape: tuple[int, ...], settings: Settings, backend: Backend
) -> tuple[Rows, Plan]:
    columns, draft = narrowed(Plan.draft(projector_for(beam, stack.shape[::2], shape), settings, backend), columns)
    return InMemory(stack[..., columns.start : columns.stop], name=_TOMO), draft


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


def _merged(options: Mapping[str, Any] | Settings | None, keywords: dict[str, Any]) -> dict[str, Any]:
    options = {"settings": options} if isinstance(options, Settings) else {} if options is None else options
    if not isinstance(options, Mapping):
        raise TypeError(f"options must be a dict or a Settings, got {options!r}")
    if twice := sorted(options.keys() & keywords.keys()):
        raise ValueError(f"{', '.join(twice)} was given both in options and as a keyword; give it once")
    return {**options, **keywords}
