"""Training, by Muon (Jordan et al. 2024): each kernel moves along its momentum, made orthogonal.

On so small a network it needs about a third of Adam's steps. The biases are left to Adam's rule.
"""

from collections.abc import Sequence

import numpy as np
import torch
from scipy.spatial.transform import Rotation

from tomodsm.axes import Array, Volume
from tomodsm.learning.examples import Example
from tomodsm.learning.model import BLOCK, LAYERS, SHAPES, Model, background
from tomodsm.learning.network import as_tensor, forward, isolated, thread_count_restored
from tomodsm.numerics import machine
from tomodsm.watcher import current

# Empirical, from trials on simulated samples:
# The held-out error falls until the last step. Stopping at its first plateau left 15% more.
STEPS, _WARM_UP = 1400, 10
_PARTS, _PATCHES, _PATCH = 2, 2, (16, 24, 24)  # A step's parts, which threads share; patches in each; and their shape.
_ADDED = 0.58  # Times the noise, to the input. It is what a split of three views to one gives.
_WITH_INCLUSION = 0.5  # The share of the patches. With a quarter, faint features kept 3% to 6% less contrast.
_INCLUSION_RADII = (4, 24), (0.3, 2)  # Voxels, along its long axes and its short ones.
_INCLUSION_SIZES = 20, 150  # The root of its sum of squares, over the noise.
_RATE, _DECAY = 0.012, 0.1
_OUTPUT_RATE, _BIAS_RATE = 0.3, 0.1  # Times that rate.
_MOMENTUM, _MEMORY = 0.9, 0.98  # Of the gradient, and of a bias's squared gradient.
_LEAST_POWER = 1e-4  # Of the greatest. Directions of the momentum with less are not raised in full.


def noise_of(tiles: Sequence[Example]) -> float:
    """Return the standard deviation of the noise, where the volume is shown."""
    squares = sum(np.square(tile.noises[0][tile.sharp != 0], dtype=float).sum() for tile in tiles)
    return float(np.sqrt(squares / max(sum(np.count_nonzero(tile.sharp) for tile in tiles), 1))) or 1.0


def trained(tiles: Sequence[Example], workers: int) -> Model:
    """Return a model of these tiles, which are overwritten. The same tiles always give the same model."""
    with thread_count_restored(), isolated(), machine.team(workers):
        return _trained(tiles, workers)


def _trained(tiles: Sequence[Example], workers: int) -> Model:
    noise, rng = noise_of(tiles), np.random.default_rng(0)
    shown = [tile.sharp != 0 for tile in tiles]
    for image in (image for tile in tiles for image in (tile.sharp, *tile.noises)):
        image[:] = (image - background(image)) / noise
    weights = [as_tensor(each).requires_grad_() for each in _first_weights(rng)]
    momenta, powers = ([torch.zeros_like(each) for each in weights] for _ in range(2))

    def gradients(patches: Array) -> tuple[torch.Tensor, ...]:
        """From (input, target or mask; patch, slice, row, column) patches."""
        with isolated(), torch.enable_grad():
            noisy, target, mask = map(as_tensor, patches)
            return torch.autograd.grad(((forward(weights, noisy) - target) * mask).square().mean(), weights)

    with current.get().stage("learning", STEPS, unit="step") as advance:
        for step in range(STEPS):
            parts = [np.stack([_patch(tiles, shown, rng) for _ in range(_PATCHES)], axis=1) for _ in range(_PARTS)]
            summed = list(map(sum, zip(*machine.threaded(gradients, parts, workers), strict=True)))
            rate = _RATE * min((step + 1) / _WARM_UP, 1) * (1 - step / STEPS)
            with torch.no_grad():
                for each in zip(weights, summed, momenta, powers, strict=True):
                    _descend(*each, rate, step)
            advance(1)
    return Model(tuple(np.ascontiguousarray(each.detach().cpu().numpy()) for each in weights), noise)


def _first_weights(rng: np.random.Generator) -> list[Array]:
    """Return random (after, before, 3, 3, 3) kernels and zero biases. Both output layers start at zero."""
    gains = iter([1, *[0.5] * (len(LAYERS) - 3), 0, 0])
    return [
        rng.normal(0, next(gains) / np.sqrt(np.prod(shape[1:])), shape) if shape[1:] else np.zeros(shape)
        for shape in SHAPES
    ]


def _patch(tiles: Sequence[Example], shown: Sequence[Array], rng: np.random.Generator) -> Array:
    """Return a random patch's (input, target or mask; slice, row, column), flipped and turned at random."""
    at = int(rng.integers(len(tiles)))
    sharp, noises = tiles[at]
    side = min(_PATCH[1], *sharp.shape[1:])
    sides = np.array([min(_PATCH[0], len(sharp)), side, side]) // 2 * 2
    corner = rng.integers(sharp.shape - sides + 1)
    place = tuple(map(slice, corner, corner + sides))
    noise = rng.choice([-1, 1]).item() * noises[rng.integers(len(noises))][place]
    patch = np.array([sharp[place] + _ADDED * noise, sharp[place] - noise / _ADDED, shown[at][place]], np.float32)
    if rng.random() < _WITH_INCLUSION:
        patch[:2] += _random_inclusion(patch.shape[1:], rng)
    *flips, is_turned = rng.random(4) < 0.5
    patch = np.flip(patch, tuple(1 + np.flatnonzero(flips)))
    return patch.swapaxes(2, 3) if is_turned else patch


def _random_inclusion(shape: tuple[int, ...], rng: np.random.Generator) -> Volume:
    """Return a random ball, rod or sheet that stands out of the noise.

    The network would otherwise erase what its tiles do not hold, such as one crack. It learns here only to keep.
    """
    is_long = np.arange(3) < rng.choice([0, 1, 2, 2])
    radii = np.exp(rng.uniform(*np.log(np.where(is_long, *np.reshape(_INCLUSION_RADII, (2, 2, 1)))))).astype(np.float32)
    turn = Rotation.from_quat(rng.normal(size=4) * (1 if rng.random() < 0.5 else [1, 0, 0, 1]))  # Half are upright.
    offsets = np.indices(shape, np.float32).reshape(3, -1) - rng.uniform(0, shape).astype(np.float32)[:, None]
    scaled = np.einsum("ij,jv->iv", turn.as_matrix().astype(np.float32) / radii[:, None], offsets)
    level, slope = (np.sqrt(np.square(each).sum(axis=0)) + 1e-9 for each in (scaled, scaled / radii[:, None]))
    body = np.clip(0.5 + (1 - level) * level / slope, 0, 1).reshape(shape)  # Its edge is one voxel wide.
    size = np.exp(rng.uniform(*np.log(_INCLUSION_SIZES)))
    return body * (rng.choice([-1, 1]) * size / max(float(np.sqrt(np.square(body).sum())), 1))


def _descend(
    weight: torch.Tensor, gradient: torch.Tensor, momentum: torch.Tensor, power: torch.Tensor, rate: float, step: int
) -> None:
    direction = gradient.lerp(momentum.lerp_(gradient, 1 - _MOMENTUM), _MOMENTUM)  # Nesterov's.
    if weight.ndim == 1:
        power.lerp_(gradient.square(), 1 - _MEMORY)
        weight -= rate * _BIAS_RATE * direction / ((power / (1 - _MEMORY ** (step + 1))).sqrt() + 1e-12)
        return
    rows = direction.reshape(len(weight), -1)
    squares, axes = torch.linalg.eigh(rows @ rows.T)
    orthogonal = axes * (squares.clamp(min=0) + _LEAST_POWER * squares[-1] + 1e-30).rsqrt() @ axes.T @ rows
    weight *= 1 - rate * _DECAY
    weight -= rate * (_OUTPUT_RATE if len(weight) == BLOCK else 1) * orthogonal.reshape(weight.shape)
