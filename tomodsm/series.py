"""The entry point for a sample that changes while it turns."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from tomodsm import backends, checks
from tomodsm.axes import AnyShape, Array
from tomodsm.engine.centering import centered
from tomodsm.engine.plan import Plan
from tomodsm.engine.planning import ThisMachine, make_plan, narrowed, tuned
from tomodsm.engine.series import Frame, fitted_together, frames_of, solved_together, window_size, windows
from tomodsm.engine.slabs import run
from tomodsm.geometry import BeamLike, VectorBeam, as_beam
from tomodsm.geometry.data import checked_data
from tomodsm.numerics import machine
from tomodsm.operators import projector_for
from tomodsm.progress import watcher_for
from tomodsm.rows import InMemory
from tomodsm.settings import DEFAULTS, Settings, changed
from tomodsm.survey.padding import measured_columns
from tomodsm.watcher import Recorder, Watcher, current, warn, watching


def reconstruct_series(
    sinograms: ArrayLike,
    geometry: BeamLike,
    *,
    views_per_frame: int,
    frame_step: int | None = None,
    shape: int | tuple[int, ...] | None = None,
    voxel_size: float | None = None,
    settings: Settings = DEFAULTS,
    backend: str = "auto",
    workers: int | None = None,
    progress: bool | Watcher = False,
    **changes_to_settings: Any,
) -> Array:
    """Reconstruct the time frames of a sample that changes. With `refine`, neighbouring frames inform each other.

    All frames have one filter, which is chosen for the noisiest. The other arguments are those of `reconstruct`.

    Parameters
    ----------
    sinograms
        Line integrals, as (view, column) or (detector row, view, column), with the views in the order of time.
    geometry
        A `ParallelBeam`, a `FanBeam`, a `ConeBeam` or bare angles, with an angle for every view.
    views_per_frame
        Any views after the last whole frame are left out, with a warning.
    frame_step
        The views from one frame's start to the next one's. By default a whole frame.

    Returns
    -------
    ndarray
        float32, as (frame, slice, row, column), or (frame, row, column) for one sinogram.
    """
    threads, settings = checks.workers(workers), changed(settings, changes_to_settings)
    if isinstance(geometry, VectorBeam):
        raise ValueError(
            "geometry must be a parallel, a fan or a cone beam, got a VectorBeam; use reconstruct for each frame"
        )
    with watching(watcher_for(progress)):
        stack, beam = checked_data(sinograms, geometry)[0], as_beam(geometry)
        views, stride = _frames(stack.shape[-2], views_per_frame, frame_step)
        middle = np.array(views[len(views) // 2])  # A sample that changes shows its axis only within one frame.
        of_middle = centered(stack[..., middle, :], replace(beam, angles=beam.angles[middle]))
        assert not isinstance(of_middle, VectorBeam)
        beam = replace(beam, center=of_middle.center)
        projector = projector_for(beam, (len(stack) if stack.ndim == 3 else 1, stack.shape[-1]), shape, voxel_size)
        columns, draft = narrowed(Plan.draft(projector, settings, backends.named(backend)), measured_columns(stack))
        size = len(views), *projector.lattice.shape
        checks.fits(
            f"a series of shape {size}", 4.0 * math.prod(size), "stream it with `tomodsm batch`", machine.memory()
        )
        series = _Series(stack[..., columns.start : columns.stop], draft, views, threads)
        volumes = series.made(stride, np.empty(size, np.float32))
    return volumes if stack.ndim == 3 else volumes[:, 0]


def _frames(count: int, views_per_frame: int, frame_step: int | None) -> tuple[list[range], int]:
    """Return each frame's views, and by how many frames apart they share none."""
    size = checks.count("views_per_frame", views_per_frame, 2)
    step = size if frame_step is None else checks.count("frame_step", frame_step, 1)
    if size > count:
        raise ValueError(f"views_per_frame must be at most the scan's {count} views, got {size}")
    views = frames_of(count, size, step)
    if left := count - 1 - views[-1][-1]:
        warn(f"the last {left} views fill no frame of {size}, and are left out")
    return views, math.ceil(size / step)


class _Series:
    def __init__(self, stack: AnyShape, draft: Plan, views: list[range], threads: int) -> None:
        self._stack, self._draft, self._views, self._threads = stack, draft, views, threads
        with watching(Recorder(current.get())):  # Each frame's own plan will say the same.
            some = {at: self._tuned(at).chosen for at in {0, len(views) // 2, len(views) - 1}}
        noisiest = max(some, key=lambda at: 0 if some[at].width == "auto" else some[at].width)
        self._settings, self._model = some[noisiest], None
        self._reference = self._plan(noisiest)
        self._model = self._reference.method.learnt

    def made(self, stride: int, out: Array) -> Array:
        """Fill the (frame, slice, row, column) volumes."""
        count, slices = out.shape[:2]
        memory = machine.memory() - out.nbytes
        size = window_size(self._reference.method, count, memory)
        with current.get().stage("reconstructing", count * slices) as advance:
            for frames, own in windows(count, size, stride):
                plans = {at: self._plan(at) for at in (frames if self._settings.refine else own)}
                if self._settings.refine:
                    methods = [Frame(plan.method, plan.rows_of_method(self._rows(at))) for at, plan in plans.items()]
                    wanted = self._reference.coarse_slices(range(slices))
                    methods = fitted_together(methods, size, memory, self._threads)
                    solved = solved_together(methods, [frames.index(at) for at in own], wanted)
                    for at, made in zip(own, solved, strict=True):
                        plans[at] = plans[at].with_method(replace(plans[at].method, made=made))
                for at in own:
                    run(plans[at], self._rows(at), range(slices), out[at]).tell(np.array(self._views[at]))
                    advance(slices)
        return out

    def _rows(self, frame: int) -> InMemory:
        views = self._views[frame]
        return InMemory(self._stack[..., views[0] : views[-1] + 1, :])

    def _drafted(self, frame: int, settings: Settings) -> Plan:
        return Plan.draft(
            self._draft.projector.with_views(np.array(self._views[frame])), settings, self._draft.one_pass.backend
        )

    def _tuned(self, frame: int) -> Plan:
        rows, draft = self._rows(frame), self._drafted(frame, self._draft.settings)
        return tuned(rows, draft, draft.sample(rows))

    def _plan(self, frame: int) -> Plan:
        draft = self._drafted(frame, self._settings)
        return make_plan(self._rows(frame), draft, ThisMachine(self._threads), denoiser=self._model, quiet=True)
