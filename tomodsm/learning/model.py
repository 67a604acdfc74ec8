"""A trained network as plain numbers, and its file."""

import hashlib
import zipfile
from dataclasses import dataclass
from pathlib import Path
from typing import IO, NamedTuple

import numpy as np

from tomodsm.axes import AnyShape, Volume
from tomodsm.numerics.filters import filtered

# Empirical. A change to any of these needs a new `FORMAT_VERSION`.
_CHANNELS, _HIDDEN_LAYERS = 16, 4
_BACKGROUND = 21  # Pixels. What is coarser within a slice has little noise, and passes the network by.
FORMAT_VERSION = 1
BLOCK = 8  # The voxels of each 2 x 2 x 2 become channels, so the network works on an eighth as many places.
LAYERS = [(_CHANNELS, BLOCK), *[(_CHANNELS, _CHANNELS)] * _HIDDEN_LAYERS, (BLOCK, _CHANNELS), (BLOCK, BLOCK)]
SHAPES = [shape for layer in LAYERS for shape in ((*layer, 3, 3, 3), layer[:1])]  # Each kernel's, then its bias's.
REACH = 2 * (_HIDDEN_LAYERS + 2)  # Voxels to each side that a voxel's result depends on, beyond its own block.
_MOST_BYTES = 2**22  # Limit: of a file, packed or not. Ours have a thirtieth of that.


@dataclass(frozen=True, eq=False)
class Model:
    weights: tuple[AnyShape, ...]  # Of `SHAPES`.
    noise: float  # The standard deviation in the images that it was trained on. Its own unit is 1 of that.
    binning: tuple[int, int] = (1, 1)  # The detector rows and columns in each bin of the data that it learnt from.

    @property
    def digest(self) -> str:
        return hashlib.sha256(b"".join(each.tobytes() for each in self.weights)).hexdigest()[:16]

    def write(self, file: IO[bytes]) -> None:
        named = {f"weights_{at}": each for at, each in enumerate(self.weights)}
        np.savez(file, format_version=FORMAT_VERSION, noise=self.noise, binning=self.binning, **named)  # type: ignore[arg-type]

    @classmethod
    def read(cls, path: Path) -> "Model":
        fix = "give the .model.npz file that --learn saved beside a volume"
        if not path.is_file():
            raise FileNotFoundError(f"--model {path} does not exist; {fix}")
        try:
            with zipfile.ZipFile(path) as archive:
                if sum(each.file_size for each in archive.infolist()) > _MOST_BYTES:
                    raise ValueError(f"it holds over {_MOST_BYTES:,} bytes")
            with np.load(path, allow_pickle=False) as saved:
                if (version := int(saved["format_version"])) == FORMAT_VERSION:
                    weights = tuple(saved[f"weights_{at}"].astype(np.float32) for at in range(len(SHAPES)))
                    down, across = map(int, saved.get("binning", (1, 1)))
                    model = cls(weights, float(saved["noise"]), (down, across))
        except Exception as error:  # Damage may surface from zipfile, from any of its codecs, or from NumPy's parser.
            raise ValueError(f"--model {path} is not one of our models ({error}); {fix}") from None
        if version != FORMAT_VERSION:
            raise ValueError(f"{path} has format version {version}, and we read {FORMAT_VERSION}; upgrade tomodsm")
        is_sound = (
            min(model.binning) >= 1 and 0 < model.noise < np.inf and all(np.isfinite(each).all() for each in weights)
        )
        if [each.shape for each in weights] != SHAPES or not is_sound:
            raise ValueError(f"--model {path} is damaged; {fix}")
        return model


class Figures(NamedTuple):
    """How a model did on the views that were held out. The errors include those views' own noise."""

    share: float = 1.0  # Of the result that is the network's. At 0 it is not used.
    error: float = 0.0
    error_without: float = 0.0  # That of one pass, or of refinement alone.


class Look(NamedTuple):
    """How a model is applied."""

    sharpness: float
    probe_width: float  # Of one pass, whose small features are to be kept.


class Learnt(NamedTuple):
    model: Model
    figures: Figures = Figures()


def background(slab: Volume) -> Volume:
    """Return the slab, smoothed within its slices by two boxes. It also takes one image."""
    box = np.full(_BACKGROUND, 1 / _BACKGROUND)
    return filtered(slab, np.convolve(box, box)) if slab.ndim == 2 else np.array(list(map(background, slab)))
