"""The one scale of a volume that is stored as whole numbers."""

import dataclasses
import math
import warnings
from collections.abc import Callable

import numpy as np

from tomodsm.axes import Flat, Sinogram, Sinograms
from tomodsm.numerics import machine
from tomodsm.pipeline.acquisition import Acquisition
from tomodsm.pipeline.methods import Method
from tomodsm.preparation.rounding import Scale
from tomodsm.reconstruction import reconstruct

_SCALE_SAMPLE = 1_000_000  # Voxels of a slice, at most, from which a scale is chosen.


def scale_for(
    acquired: Acquisition, method: Method, center: float, sample: Callable[[], Sinograms], workers: int
) -> Scale | None:
    """Return it as given, or from one pass on the sample. A volume of floats has none."""
    setup = acquired.setup
    beam = acquired.beam(center)
    if setup.dtype == "float32":
        return None
    if limits := setup.limits():
        return Scale(setup.dtype, *limits)
    one_pass = dataclasses.replace(method.settings, refine=0, volumetric=False, sharpness=0, positive="auto")
    every = 1 + math.prod(method.grid.shape) // _SCALE_SAMPLE

    def values(sinogram: Sinogram) -> Flat:
        image = reconstruct(sinogram, beam, settings=one_pass, shape=setup.size, voxel_size=setup.voxel_size)
        return image.ravel()[::every].copy()

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # What matters is said of the volume itself.
        sampled = np.array(list(machine.threaded(values, list(sample()), workers)))
    return Scale.covering(setup.dtype, sampled)
