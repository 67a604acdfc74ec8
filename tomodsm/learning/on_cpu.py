"""The trained network on a CPU, where our convolution takes a quarter of the time of PyTorch's in single precision.

It is `network.forward` over again, and a test holds the two together.
"""

import numpy as np

from tomodsm.axes import Volume
from tomodsm.learning.model import BLOCK, Model
from tomodsm.numerics.arrays import Scratch
from tomodsm.numerics.jit import kernel
from tomodsm.numerics.lanes import FLOATS
from tomodsm.numerics.winograd import MARGIN, Box, Features, Layer, convolve


class OnCpu:
    def __init__(self, model: Model) -> None:
        first, *rectifying, linear = zip(model.weights[::2], model.weights[1::2], strict=True)
        self._first, self._linear = (Layer.of(*each, rectifies=False) for each in (first, linear))
        *self._hidden, self._last = (Layer.of(*each, rectifies=True) for each in rectifying)
        self._scratch = Scratch()

    def __call__(self, details: Volume, part: tuple[slice, ...]) -> Volume:
        """Return a part of the clean details, from the noisy ones. Every side of those is even."""
        sides, depth = np.array(details.shape) // 2, len(self._hidden)
        low, high = np.array([(each.start // 2, (each.stop + 1) // 2) for each in part]).T

        def box(layers_left: int) -> Box:
            """Return the blocks on which the part still depends. Features have one block of padding before them."""
            return Box(1 + np.maximum(low - layers_left, 0), 1 + np.minimum(high + layers_left, sides))

        def padded(name: str, channels: int) -> Features:
            """Return room that is zero round the box of the first hidden layer, which will be written."""
            array = self._scratch(name, (*np.add(sides, (2, 1 + MARGIN, 1 + MARGIN)).tolist(), channels))
            (_, top, left), (_, bottom, right) = box(depth)
            array[0] = array[-1] = array[:, :top] = array[:, bottom:] = array[:, :, :left] = array[:, :, right:] = 0
            return array

        blocks, features, spare = padded("blocks", BLOCK), padded("features", FLOATS), padded("spare", FLOATS)
        _copy(details, blocks, to_blocks=True)
        convolve(blocks, self._first, box(depth + 1), features)
        for done, layer in enumerate(self._hidden):
            convolve(features, layer, box(depth - done), spare, plus=features)
            features, spare = spare, features
        convolve(blocks, self._linear, box(0), spare)
        convolve(features, self._last, box(0), spare, plus=spare)
        _copy(clean := np.empty_like(details), spare, to_blocks=False)
        return clean[part]


@kernel
def _copy(voxels: Volume, blocks: Features, to_blocks: bool) -> None:
    """Between each 2 x 2 x 2 voxels and the first channels of their block."""
    for k in range(len(voxels)):
        for i in range(voxels.shape[1]):
            row, channels = voxels[k, i], blocks[1 + k // 2, 1 + i // 2, 1:, 4 * (k % 2) + 2 * (i % 2) :]
            for j in range(len(row) // 2):
                if to_blocks:
                    channels[j, 0], channels[j, 1] = row[2 * j], row[2 * j + 1]
                else:
                    row[2 * j], row[2 * j + 1] = channels[j, 0], channels[j, 1]
