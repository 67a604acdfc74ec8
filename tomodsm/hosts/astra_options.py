"""The options that scripts give ASTRA's own algorithms. Each is honoured, or answered with our equivalent."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from tomodsm import checks
from tomodsm.axes import AnyShape
from tomodsm.backends.astra_projector import import_astra
from tomodsm.hosts.host_options import without_filter
from tomodsm.watcher import warn

_FILTER = ("FilterType", "FilterParameter", "FilterD", "FilterSinogramId")
_GPU = ("GPUindex", "GPUIndex")
_NOT_NEEDED = {
    "ShortScan": "short scans are recognised from their angles, and always weighted",
    "PixelSuperSampling": "the filter already allows for the voxel's size",
    "VoxelSuperSampling": "the filter already allows for the voxel's size",
    "DetectorSuperSampling": "the filter already allows for the detector pixel's size",
    "Relaxation": "refinement finds its own step length",
    "ProjectionOrder": "all views are used at once",
    "ProjectionOrderList": "all views are used at once",
}
_NAMES = (*_FILTER, *_GPU, *_NOT_NEEDED, "MinConstraint", "MaxConstraint", "ReconstructionMaskId", "SinogramMaskId")


@dataclass(frozen=True, eq=False)
class AstraOptions:
    ours: dict[str, Any]  # For `host_options.parse`.
    gpu: int | None
    limits: tuple[float, float]
    mask: AnyShape | None  # Like the volume: the voxels to reconstruct. ASTRA leaves the others as they are.

    @classmethod
    def of(cls, config: Mapping[str, Any], shape: tuple[int, ...]) -> "AstraOptions":
        """Read an algorithm's config, for a volume of this shape. Older scripts have some options at its top."""
        options = {name: config[name] for name in _NAMES if name in config}
        options = without_filter(options | config.get("option", {}) | config.get("options", {}), _FILTER)
        if "UseMinConstraint" in options:  # `create_reconstruction` gives every algorithm these, and an order.
            options.pop("ProjectionOrder", None)
        for end in ("Min", "Max"):
            is_used, value = options.pop(f"Use{end}Constraint", "no"), options.pop(f"{end}ConstraintValue", 0)
            if is_used in ("yes", True):
                options[f"{end}Constraint"] = value
        for name, reason in _NOT_NEEDED.items():
            if not np.array_equal(options.pop(name, 1), 1):
                warn(f"DSM does not use {name}: {reason}")
        if "SinogramMaskId" in options:
            raise ValueError(
                "DSM cannot use SinogramMaskId; leave those views out of the geometry, or fill in the rays"
            )
        gpus = [checks.count(name, gpu, -1) for name in _GPU for gpu in np.ravel(options.pop(name, [])).tolist()]
        if len(gpus) > 1:
            warn(f"DSM uses at most one GPU, the first of GPUindex, got {gpus}")
        low, high = (
            checks.number(name, options.pop(name)) if name in options else unlimited
            for name, unlimited in (("MinConstraint", -math.inf), ("MaxConstraint", math.inf))
        )
        if low >= high:
            raise ValueError(f"MinConstraint must be below MaxConstraint, got {low:g} and {high:g}")
        mask = _mask(options.pop("ReconstructionMaskId"), shape) if "ReconstructionMaskId" in options else None
        return cls(options, gpus[0] if gpus and gpus[0] >= 0 else None, (low, high), mask)

    @property
    def asks_for_refinement(self) -> bool:
        return bool(self.ours.get("refine", getattr(self.ours.get("settings"), "refine", 0)))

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
    except (astra.log.AstraError, RuntimeError) as error:
        raise ValueError(f"{name} must be {axes}D data in main memory, and not linked from a GPU: {error}") from None
    # ASTRA has no pointer to give for a GPU's memory, and NumPy then makes an empty array of its own.
    if array.flags.owndata:
        raise ValueError(f"{name} is linked from a GPU, which DSM cannot reach; copy it with astra.data{axes}d.create")
    return array


def _mask(identifier: Any, shape: tuple[int, ...]) -> AnyShape:
    mask = checks.mask("ReconstructionMaskId", shared("ReconstructionMaskId", identifier, len(shape)) != 0, (2, 3))
    if mask.shape != shape:
        raise ValueError(f"ReconstructionMaskId must have the volume's shape, {shape}, got {mask.shape}")
    return mask
