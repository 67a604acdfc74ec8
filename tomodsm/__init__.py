"""The Direct Sampling Method of Chow, Han and Zou, for TomoPy, ASTRA and plain arrays.

The names here are the public API, with `tomodsm.pipeline` for files. All else may change.
"""

from tomodsm._version import __version__
from tomodsm.geometry import FanBeam, ParallelBeam
from tomodsm.hosts.astra import register_astra
from tomodsm.hosts.tomopy import dsm
from tomodsm.projection import project
from tomodsm.reconstruction import reconstruct, tune
from tomodsm.settings import PAPER, Settings
from tomodsm.stream import Stream
from tomodsm.transforms.emission import emission_to_exponential
from tomodsm.transforms.helmholtz import reconstruct_helmholtz
from tomodsm.transforms.planes import reconstruct_planes
from tomodsm.variance import noise_map

__all__ = [
    "PAPER",
    "FanBeam",
    "ParallelBeam",
    "Settings",
    "Stream",
    "__version__",
    "dsm",
    "emission_to_exponential",
    "noise_map",
    "project",
    "reconstruct",
    "reconstruct_helmholtz",
    "reconstruct_planes",
    "register_astra",
    "tune",
]
