"""The detector rows and the memory that a plan needs. A draft's are estimates."""

import math

import numpy as np

from tomodsm.axes import Indices
from tomodsm.core.domain import radius_beyond_view
from tomodsm.engine.plan import OVERLAP, Plan
from tomodsm.learning import examples, model
from tomodsm.numerics.resizing import LOBES
from tomodsm.operators.one_pass import Memory
from tomodsm.operators.projector import overlap
from tomodsm.survey.rows import Sample
from tomodsm.tuning import across

# The most arrays of floats that are held at once: by refinement, and while noise like a slab's rays is made.
_VOXEL_ARRAYS, _CROSSED_ARRAYS, _RAY_ARRAYS, _NOISE_ARRAYS = 8, 3, 4, 6
_DETAIL_IMAGES = 6  # The same while detail is found, beside three for each slice of a bin.
# Empirical: PyTorch's own bytes; a tile's work over its size; and its largest slice.
_PYTORCH, _TILE_BYTES, _TILE_IMAGE = 4e8, 24, 4 * 152**2


def rows_for(plan: Plan, wanted: range) -> Indices:
    """Return every detector row that is read to make these slices."""
    if plan.refines_tiles:
        return rows_for(plan.on_axis(), wanted)
    if plan.coarse:
        bins = rows_for(plan.method, plan.coarse_slices(wanted))
        return np.union1d(plan.coarse.rows_in(bins, plan.projector), own_rows_for(plan, wanted))
    return own_rows_for(plan, wanted)


def own_rows_for(plan: Plan, wanted: range) -> Indices:
    """Return those that the plan's own pass reads, once any coarse slices are made."""
    slabs = map(plan.whole_bins, plan.slabs(wanted))
    made = (plan.extent(slab).slices if plan.settings.refine else plan.denoiser_input(slab) for slab in slabs)
    return np.unique(np.concatenate([plan.one_pass.rows_read(slices, _halo(plan)) for slices in made]))


def rows_to_choose_from(plan: Plan, sample: Sample) -> Indices:
    """Return every detector row that `make_plan` reads."""
    one_pass, geometry = plan.one_pass, plan.projector.geometry
    rows = np.union1d(sample.rows, sample.pairs(geometry.detector_rows)) if one_pass.smooths_across else sample.rows
    if plan.settings.cuts_to_hull:
        rows = np.union1d(rows, np.array(geometry.prism_rows, int))
    rows = geometry.measured_rows(rows)
    if not plan.settings.learn or len(rows) == geometry.measured_shape[0]:
        return rows
    slabs = [one_pass.extent(slab).slices for slab in examples.slabs_to_learn_from(one_pass, sample)]
    checked = rows_for(plan, overlap(plan.extent_to_check(sample).slices, one_pass.shown_slices))
    return np.unique(np.concatenate([rows, checked, *(one_pass.rows_read(slices, 0) for slices in slabs)]))


def memory_for(plan: Plan, row_ahead: float = 0) -> Memory:
    """Return what making slabs needs. A detector row that is read ahead of its slab takes `row_ahead` bytes."""
    if plan.refines_tiles:  # A slab is then put together from the finished tiles.
        shared, _, a_thread = memory_for(tile := plan.on_axis(), row_ahead)
        kept = 4.0 * len(plan.one_pass.refined_slices) * math.prod(tile.one_pass.result_grid.shape)
        own = plan.one_pass.memory(_halo(plan), row_ahead)  # For their shared one pass, and the slices beyond them.
        return Memory(max(shared + kept, own.shared), 1.5 * own.a_slice, max(a_thread, own.a_thread))
    shared, a_slice, a_thread = plan.one_pass.memory(_halo(plan) + OVERLAP * plan.has_fixed_slabs, row_ahead)
    if plan.coarse:
        return _with_coarse(Memory(shared, a_slice, a_thread), plan, row_ahead)
    if plan.has_fixed_slabs:
        asked = [slab for slab in plan.fixed_slabs if not plan.only or plan.only[0] < slab.stop]
        solver = max(_solver_memory(plan, slab) for slab in asked if not plan.only or slab.start <= plan.only[-1])
        # A tile's frames are all read before it is solved for, while it holds a third of what it will.
        shared = max(shared + solver / 3, solver) if plan.one_pass.tile else shared + solver
    elif plan.settings.refine:
        a_thread += _solver_memory(plan, range(1))
    if plan.settings.learn:
        image = 4.0 * math.prod(plan.one_pass.grid.shape)
        a_slice += 2.25 * image + _TILE_BYTES * min(image, _TILE_IMAGE)
        shared += _PYTORCH + max(2 * (model.REACH + 1) * a_slice, _learning_memory(plan.on_axis(), row_ahead))
    return Memory(shared, a_slice, a_thread)


def _with_coarse(own: Memory, plan: Plan, row_ahead: float) -> Memory:
    """The coarse slices are made first, and are then held while they are enlarged."""
    assert plan.coarse
    method, (_, views, columns), size = plan.method, plan.projector.geometry.measured_shape, plan.slices_a_bin
    shared, a_slice, a_thread = memory_for(method)
    shared += a_slice * (method.thickest_slab if method.has_fixed_slabs else 1)
    a_thread += plan.coarse.binning.down * max(row_ahead, 4.0 * views * columns)
    image, coarse_image = (4.0 * math.prod(each.projector.lattice.grid.shape) for each in (plan, method))
    # A slab is widened to whole bins.
    own_shared = own.shared + (2 * LOBES + 1) * coarse_image + 2 * size * own.a_slice
    own_thread = max(own.a_thread, (3 * size + _DETAIL_IMAGES) * image)
    return Memory(max(own_shared, shared), own.a_slice + image + a_slice / size, max(own_thread, a_thread))


def _halo(plan: Plan) -> int:
    return across.REACH if plan.one_pass.smooths_across and not plan.found else plan.choice.halo


def _solver_memory(plan: Plan, slab: range) -> float:
    one_pass, scan, extent = plan.one_pass, plan.projector.scan, plan.extent(slab)
    pixels = float(math.prod(one_pass.grid.shape))
    if plan.found and not (one_pass.given or one_pass.tile):
        pixels *= max(radius_beyond_view(scan, plan.found.overhang) / one_pass.reach, 1) ** 2
    free = len(plan.free_slices(slab)) * (math.prod(one_pass.tile.free.shape) if one_pass.tile else pixels)
    crossed = (_CROSSED_ARRAYS / 2 if one_pass.tile else _CROSSED_ARRAYS) * len(extent.slices) * pixels
    voxels = max(_VOXEL_ARRAYS * free, crossed)  # The cone's projector holds two copies, and a plate's far less.
    return 4.0 * (_RAY_ARRAYS * math.prod(extent.shape_in(scan)) + voxels)


def _learning_memory(plan: Plan, row_ahead: float) -> float:
    """Return the bytes for the examples, and for the largest slab that they may be cut from."""
    one_pass, scan, shown = plan.one_pass, plan.projector.scan, plan.one_pass.shown_slices
    middle = shown[len(shown) // 2]
    extent = one_pass.extent(range(middle - examples.DEPTH // 2, middle + examples.DEPTH // 2))
    pixels = math.prod(one_pass.grid.shape)
    # Slabs at the volume's ends may cross more slices.
    at_ends = max(len(one_pass.extent(slab).slices) for slab in (shown[: examples.DEPTH], shown[-examples.DEPTH :]))
    growth = max(min(at_ends, examples.most_crossed(pixels, len(extent.slices))) / len(extent.slices), 1)
    rays = _NOISE_ARRAYS * math.prod(extent.shape_in(scan)[1:])
    a_slab = len(extent.rows) * (4 * rays + row_ahead) + 4 * pixels * (len(extent.slices) + 2 * examples.DEPTH)
    return examples.TILE_BYTES + growth * a_slab
