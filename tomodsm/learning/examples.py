"""What the network learns from: parts of the volume with almost no smoothing, and images of noise like theirs.

Add `a` times such noise to an image for the input, and take `1 / a` times it away for the target. Their noises are then
uncorrelated, so whatever predicts the target has learnt only the object (Pang, Zheng, Quan and Ji 2021). That is what
splitting the views does (Hendriksen, Pelt and Batenburg 2020), but without the streaks of a set of too few views,
which a network would learn too.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from tomodsm.axes import Array, Volume
from tomodsm.core.probe import Probe
from tomodsm.operators.one_pass import OnePass
from tomodsm.survey.rows import Sample, evenly
from tomodsm.tuning.tuner import Choice

SHARP_WIDTH, SHARP_ALPHA = 0.15, 8  # The narrowest probe that tuning tries, and its usual decay.
# Limits:
FEWEST_TO_LEARN = {"slices": 8, "views": 16, "pixels across a slice": 32}  # Half a patch; one view to hold out.
DEPTH, _SLABS = 20, 3  # Slices in each slab that is learnt from; and how many of those there are.
_TILE, _TILES = 96, 12  # Pixels along a tile's side; and tiles that are kept of each slab.
_NOISES = 4  # Images of noise for each tile.
_MOST_VOXELS = 1e8  # That a slab's rays may cross. So a large cone is learnt near the source's plane.
TILE_BYTES = 4.0 * (1 + _NOISES) * _SLABS * _TILES * DEPTH * _TILE**2

Place = tuple[slice, slice, slice]


class Example(NamedTuple):
    """A tile of the volume."""

    sharp: Volume
    noises: Array  # (noise, slice, row, column)


def sharp_choice(choice: Choice) -> Choice:
    """Return the choice that gives the network's input."""
    assert choice.probe
    return Choice(Probe(choice.probe.gamma, SHARP_WIDTH, SHARP_ALPHA))


def most_crossed(pixels: int, fewest: int) -> float:
    """Return how many slices of so many pixels a slab's rays may cross, if the best slab's cross the `fewest`."""
    return max(_MOST_VOXELS / pixels, 1.25 * fewest)


def slabs_to_learn_from(one_pass: OnePass, sample: Sample) -> list[range]:
    """Return a few slabs, spread over the slices that hold the sample."""
    shown, depth = one_pass.shown_slices, min(DEPTH, len(one_pass.shown_slices))
    held = one_pass.slices_holding(sample)
    margin = len(held) // max(len(sample.rows) - 1, 1) // 2  # The sample rows are the middles of equal parts.
    firsts = np.arange(held.start - margin, max(held.stop + margin - depth, held.start - margin) + 1)
    slabs = [range(first, first + depth) for first in np.unique(firsts.clip(shown.start, shown.stop - depth)).tolist()]
    crossed = np.array([len(one_pass.extent(slab).slices) for slab in slabs])
    most = most_crossed(math.prod(one_pass.grid.shape), crossed.min())
    slabs = [slab for slab, count in zip(slabs, crossed, strict=True) if count <= most]
    if len(slabs) > _SLABS * depth:
        return [slabs[at] for at in evenly(len(slabs), _SLABS)]
    return [slabs[int(at)] for at in np.linspace(0, len(slabs) - 1, min(_SLABS, 1 + round(len(slabs) / depth)))]


def cut_from(sharp: Volume, noises: Iterator[Volume]) -> list[Example]:
    """Return the tiles of a slab that hold most of the sample. The slab is read before any image of noise is taken."""
    places = _fullest(sharp)
    tiles = [Example(sharp[place].copy(), np.empty((_NOISES, *sharp[place].shape), np.float32)) for place in places]
    for at, noise in zip(range(_NOISES), noises, strict=False):
        for tile, place in zip(tiles, places, strict=True):
            tile.noises[at] = noise[place]
    return tiles


def _fullest(slab: Volume) -> list[Place]:
    """Return where to cut tiles: evenly among those that hold at least half as much as the sample's typical one."""
    mass = np.abs(slab.mean(axis=0))
    height, width = np.minimum(mass.shape, _TILE)
    tops, lefts = (np.linspace(0, max(size - _TILE, 0), -(-size // _TILE)).astype(int) for size in mass.shape)
    places = [np.s_[:, top : top + height, left : left + width] for top in tops for left in lefts]
    masses = np.array([mass[place[1:]].sum() for place in places], float)
    full = np.flatnonzero(masses >= np.average(masses, weights=masses + 1e-300) / 2)
    return [places[at] for at in full[evenly(len(full), _TILES)]]
