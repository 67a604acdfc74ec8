"""The options that scripts give ASTRA's own algorithms. Each is honoured, or answered with our equivalent."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from tomodsm import checks
from tomodsm.axes import AnyShape
from tomodsm.backends.astra_projector import import_astra
from tomodsm.hosts.host_options import without_unused
from tomodsm.watcher import warn

_FILTER = ("FilterType", "FilterParameter", "FilterD", "FilterSinogramId")
_GPU = ("GPUindex", "GPUIndex")
# Short scans and the pixels' sizes are always allowed for, and refinement finds its own steps. At 1 these do nothing.
_NOT_NEEDED = (
    "ShortScan", "PixelSuperSampling", "VoxelSuperSampling", "DetectorSuperSampling",
    "Relaxation", "ProjectionOrder", "ProjectionOrderList",
)  # fmt: skip
_NAMES = (*_FILTER, *_GPU, *_NOT_NEEDED, "MinConstraint", "MaxConstraint", "ReconstructionMaskId", "SinogramMaskId")


@dataclass(frozen=True, eq=False)
class AstraOptions:
    ours: dict[str, Any]  # For `host_options.parse`.
    gpu: int | None
    limits: tuple[float, float]
    mask: AnyShape | None  # Like the volume: the voxels to reconstruct. ASTRA leaves the others as they are.
    measured: AnyShape | None  # Like the data: the rays that count.

    @classmethod
    def of(cls, config: Mapping[str, Any], data: AnyShape, volume: AnyShape) -> "AstraOptions":
        """Read an algorithm's config. Older scripts have some options at its top."""
        options = {name: config[name] for name in _NAMES if name in config}
        options |= config.get("option", {}) | config.get("options", {})
        if "UseMinConstraint" in options:  # `create_reconstruction` gives every algorithm these, and an order.
            options.pop("ProjectionOrder", None)
        for end in ("Min", "Max"):
            is_used, value = options.pop(f"Use{end}Constraint", "no"), options.pop(f"{end}ConstraintValue", 0)
            if is_used in ("yes", True):
                options[f"{end}Constraint"] = value
        idle = [name for name in _NOT_NEEDED if np.array_equal(options.get(name, 0), 1)]
        options = without_unused({name: options[name] for name in options if name not in idle}, _FILTER, _NOT_NEEDED)
        gpus = [checks.count(name, gpu, -1) for name in _GPU for gpu in np.ravel(options.pop(name, [])).tolist()]
        if len(gpus) > 1:
            warn(f"DSM uses at most one GPU, the first of GPUindex, got {gpus}")
        low, high = (
            checks.number(name, options.pop(name)) if name in options else unlimited
            for name, unlimited in (("MinConstraint", -math.inf), ("MaxConstraint", math.inf))
        )
        if low >= high:
            raise ValueError(f"MinConstraint must be below MaxConstraint, got {low:g} and {high:g}")
        mask, measured = (
            _mask(name, options.pop(name), like.shape) if name in options else None
            for name, like in (("ReconstructionMaskId", volume), ("SinogramMaskId", data))
        )
        return cls(options, gpus[0] if gpus and gpus[0] >= 0 else None, (low, high), mask, measured)

    def write(self, image: AnyShape, volume: AnyShape) -> None:
        np.copyto(volume, np.clip(image, *self.limits), where=True if self.mask is None else self.mask)


def axes_of(identifier: Any) -> int:
    """Return 3 for an object of `astra.data3d`, and else 2."""
    astra = import_astra()
    try:
        astra.data3d.dimensions(identifier)
    except (astra.log.AstraError, RuntimeError, TypeError):
        return 2
    return 3


def shared(name: str, identifier: Any, axes: int) -> AnyShape:
    """Return the memory of an ASTRA data object."""
    astra = import_astra()
    number = checks.count(name, identifier, 0)
    try:
        array: AnyShape = (astra.data2d if axes == 2 else astra.data3d).get_shared(number)
    except (astra.log.AstraError, RuntimeError, ValueError) as error:
        raise ValueError(f"{name} must be {axes}D data in main memory, and not linked from a GPU: {error}") from None
    # ASTRA has no pointer to give for a GPU's memory, and NumPy then makes an empty array of its own.
    if array.flags.owndata:
        raise ValueError(f"{name} is linked from a GPU, which DSM cannot reach; copy it with astra.data{axes}d.create")
    return array


def _mask(name: str, identifier: Any, shape: tuple[int, ...]) -> AnyShape:
    mask = shared(name, identifier, len(shape)) != 0
    if mask.shape != shape:
        owner = "data's" if name == "SinogramMaskId" else "volume's"
        raise ValueError(f"{name} must have the {owner} shape, {shape}, got {mask.shape}")
    if not mask.any():
        raise ValueError(f"{name} is False everywhere; set it to 1 at what is to be used")
    return mask
