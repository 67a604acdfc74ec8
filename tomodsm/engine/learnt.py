"""Train the denoiser once for a volume, and check it on views that it has not seen."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from tomodsm.axes import Indices, Sinograms, Volume
from tomodsm.engine.feed import ScanFeed, SubstituteFeed
from tomodsm.engine.plan import Plan
from tomodsm.engine.slabs import run
from tomodsm.engine.unknowns import Unknowns
from tomodsm.learning import examples
from tomodsm.learning.model import Figures, Learnt, Model
from tomodsm.learning.noise import noise_like
from tomodsm.numerics import fft, machine
from tomodsm.operators.one_pass import Work
from tomodsm.operators.projector import Extent, overlap
from tomodsm.refinement.misfit import whole_ramp
from tomodsm.rows import Rows, some_views
from tomodsm.survey.report import Report
from tomodsm.survey.statistics import SURE, robust_sigma
from tomodsm.tuning.prior import noise_gain
from tomodsm.watcher import Recorder, current, notice, unwatched, warn, watching

# Limits:
_HELD_OUT = 16  # One view in so many.
_MOST_HELD_OUT = 48  # Views. More would not tell the errors better.


def learn(plan: Plan, rows: Rows, given: Model | None = None) -> Learnt:
    """Train a model, or take the one that is `given`, and find the share of the result that it should have."""
    from tomodsm.learning import training

    plan = plan.on_axis()
    assert plan.found
    angles, extent = plan.projector.scan.angles, plan.extent_to_check(plan.found.sample)
    seeing = np.arange(len(angles))[extent.views]
    order = seeing[np.argsort(angles[seeing] % np.pi, kind="stable")]
    every = max(_HELD_OUT, len(order) // _MOST_HELD_OUT)
    held_out = np.sort(order[every // 2 : -1 : every])
    kept = plan.with_views(np.delete(np.arange(len(angles)), held_out))
    slabs = examples.slabs_to_learn_from(plan.one_pass, plan.found.sample)
    watcher = current.get()

    with machine.team(plan.threads):
        # Warnings are left to the volume itself, which would repeat them.
        with watcher.stage("making examples"), watching(Recorder(watcher)):
            tiles = [tile for slab in slabs for tile in _examples(kept, rows, slab)]
        # Another scan of a series may have another dose.
        model = replace(given, noise=training.noise_of(tiles)) if given else training.trained(tiles, plan.threads)
        model = replace(model, noise=model.noise * noise_gain(plan.found.surveys, plan.settings))
        del tiles
        with watcher.stage("checking on held-out views"), watching(Recorder(watcher)):
            return _checked(model, kept, plan.with_views(held_out), rows, extent._replace(views=slice(None)))


def announce(plan: Plan) -> None:
    """Say how the plan's denoiser did on the held-out views."""
    assert plan.learnt
    figures, other = plan.learnt.figures, "refinement alone" if plan.settings.refine else "one pass"
    errors = f"the error on held-out views is {figures.error:.4g} learnt, and {figures.error_without:.4g} by {other}"
    if plan.denoises:
        notice(errors)
    else:
        warn(f"learning does not win, so the volume is that of {other}: {errors}")


def _examples(plan: Plan, rows: Rows, slab: range) -> list[examples.Example]:
    if tile := plan.one_pass.tile:  # Only there will the images of noise have all their rays.
        plan = plan.on(tile._replace(kept=tile.free, crossed=tile.free))
    one_pass, sharp, work = plan.one_pass, examples.sharp_choice(plan.choice), Work(plan.threads, unwatched)
    extent, rng = one_pass.extent(slab), np.random.default_rng(slab.start)
    feed = ScanFeed(plan, rows, Report(), keep=extent.rows)
    images = np.empty((len(slab), *one_pass.grid.shape), np.float32)
    one_pass.write(feed, slab, sharp, images, work)

    def noise_images() -> Iterator[Volume]:
        data = one_pass.gather(feed, extent, plan.threads)
        noise = noise_like(data, plan.projector.geometry.positions(2 * np.pi)[extent.views], rng)
        substitute = SubstituteFeed(feed, extent, one_pass.scan, noise)
        without_plate = replace(one_pass, bounds=one_pass.bounds and replace(one_pass.bounds, plate=None))
        while True:
            noise *= rng.choice(np.array([-1, 1], np.float32), (noise.shape[1], 1))
            without_plate.write(substitute, slab, sharp, images, work)
            yield images

    return examples.cut_from(images, noise_images())


def _checked(model: Model, kept: Plan, held_out: Plan, rows: Rows, extent: Extent) -> Learnt:
    """Make one slab from the kept views, with the model and without, and compare its projections with the others."""
    if tile := kept.one_pass.tile:
        kept = kept.on(tile._replace(kept=tile.free))
    without, with_model = (
        _projected(replace(kept, learnt=learnt), held_out, rows, extent) for learnt in (None, Learnt(model))
    )
    measured = _measured(kept, held_out, rows, extent)
    measured -= np.median(measured - without, axis=2, keepdims=True)  # The air's level is no part of a volume.
    size = float(np.linalg.norm(_ramped(measured.copy()).astype(float))) or 1.0
    misses, change = _ramped(measured - without), _ramped(with_model - without)
    limit = SURE * 2 * robust_sigma(misses) or np.inf  # A zinger or a bad view must not decide.
    misses = misses.clip(-limit, limit)

    best_share = float((misses * change).sum(dtype=float) / (np.square(change).sum(dtype=float) or 1))
    # Refinement and the network each have their own faults, so a mix of the two may beat both.
    # Without refinement, use the network if its least-squares weight exceeds 0.5.
    share = min(max(best_share, 0), 1) if kept.settings.refine else float(best_share > 0.5)
    errors = (float(np.linalg.norm((misses - each * change).astype(float))) / size for each in (share or 1, 0))
    return Learnt(model, Figures(round(share, 2), *errors))


def _measured(kept: Plan, held_out: Plan, rows: Rows, extent: Extent) -> Sinograms:
    """Return the held-out views of the extent, less what one pass finds beyond any tile."""
    projector, one_pass = held_out.projector, kept.one_pass
    measured = projector.facing(some_views(rows, held_out.views)).read(np.array(extent.rows)).values
    if not (tile := one_pass.tile):
        return measured
    measured = measured.take(extent.columns_in(projector.scan), axis=2)
    rest = np.empty((len(extent.slices), *tile.crossed.shape), np.float32)
    around = replace(one_pass, tile=tile._replace(kept=tile.crossed))
    around.write(ScanFeed(kept, rows, Report()), extent.slices, kept.choice, rest, Work(kept.threads, unwatched))
    unknowns = Unknowns(extent.slices, tile.free, one_pass.reach)
    unknowns.taken_from(rest, tile.crossed, extent)
    unknowns.subtract_rest(rest, tile.crossed, projector, extent, measured, kept.threads)
    return measured


def _projected(kept: Plan, held_out: Plan, rows: Rows, extent: Extent) -> Sinograms:
    """Return the held-out views of the extent, as the kept views reconstruct it."""
    projector, grid = held_out.projector, kept.one_pass.result_grid
    shown = overlap(extent.slices, kept.one_pass.shown_slices)
    images = np.empty((len(shown), *grid.shape), np.float32)
    run(kept, rows, shown, images)
    nearest: Indices = np.clip(extent.slices, shown.start, shown.stop - 1) - shown.start
    out = np.empty(extent.shape_in(projector.scan), np.float32)
    reach = min(kept.one_pass.reach + grid.voxel, grid.radius)
    projector.pair(extent, grid, reach, kept.threads).forward(images[nearest] * np.float32(projector.scan.pixel), out)
    return out / projector.cosine_weights(extent.rows)


def _ramped(rays: Sinograms) -> Sinograms:
    """Filter in place by the root of the ramp, so that the rays' power is that of the image which they came from."""
    fft.convolve(lines := rays.reshape(-1, rays.shape[2]), np.sqrt(whole_ramp(rays.shape[2])), lines)
    return rays
