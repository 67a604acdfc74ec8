"""The first steps of preparation, on a caller's arrays of counts."""

import numpy as np
from numpy.typing import ArrayLike

from tomodsm import checks
from tomodsm.axes import Projection, Projections
from tomodsm.preparation import blocks, steps
from tomodsm.preparation.counts import Fields, tile_gaps


def line_integrals(
    counts: ArrayLike, flats: ArrayLike, darks: ArrayLike | None = None, *, flats_after: ArrayLike | None = None
) -> Projections:
    """Return the (view, row, column) line integrals of counts, with dead pixels interpolated.

    `flats` and `darks` are (row, column), or stacks that are averaged. With `flats_after`, taken after the scan,
    each view's flat is interpolated in time between the two.
    """
    raw = checks.array("counts", counts, "(view, row, column)", (3,))

    def mean(name: str, frames: ArrayLike) -> Projection:
        stack = checks.array(name, frames, "(row, column) or (frame, row, column)", (2, 3))
        if stack.shape[-2:] != raw.shape[1:]:
            raise ValueError(f"{name} must have the frames' shape, {raw.shape[1:]}, got {stack.shape[-2:]}")
        return stack.reshape(-1, *raw.shape[1:]).mean(axis=0, dtype=float).astype(np.float32)

    means = [mean("flats", flats)] + ([] if flats_after is None else [mean("flats_after", flats_after)])
    dark = np.zeros_like(means[0]) if darks is None else mean("darks", darks)
    if not (means[0] > dark).any():
        raise ValueError("flats must be brighter than the darks, and are nowhere; check which is which")
    lit = np.where(tile_gaps(means[0], raw[0]), dark, means)  # A pixel with no beam is dead.
    fields = Fields(lit, dark, (-0.5, len(raw) - 0.5)[: len(means)])
    block = blocks.Block.of(raw.swapaxes(0, 1), np.arange(raw.shape[1]), np.arange(len(raw)))
    prepared = blocks.by_sinograms([steps.LineIntegrals(fields), steps.DeadPixels()], block, checks.workers(None))
    return prepared.values.swapaxes(0, 1)


def transmission(
    counts: ArrayLike, flats: ArrayLike, darks: ArrayLike | None = None, *, flats_after: ArrayLike | None = None
) -> Projections:
    """Return the (view, row, column) share of the beam that passes, for `retrieve_phase`.

    The arguments are those of `line_integrals`, and dead pixels are interpolated in the same way.
    """
    return np.exp(-line_integrals(counts, flats, darks, flats_after=flats_after))
