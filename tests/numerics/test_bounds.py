"""Kernels do not check their indices, so the tests of odd shapes are run again with Numba's checks on."""

import os
import subprocess
import sys
from pathlib import Path

import numba
import numpy as np
import pytest

from tomodsm import ConeBeam, FanBeam, ParallelBeam, noise_map, reconstruct
from tomodsm.numerics import lanes

HERE = Path(__file__).parents[1]


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("columns", [2, 3, 5, 17, 35])
@pytest.mark.parametrize("views", [1, 2, 9, 40])
def test_narrow_detectors_and_few_views(columns, views):
    angles = np.linspace(0, 2 * np.pi, views, endpoint=False)
    data = np.hanning(columns + 2)[1:-1] ** 4 + 0.01 * np.random.default_rng(0).random((views, columns))
    for center in (None, 0, 0.7 * (columns - 1)):
        fan = FanBeam(angles, source_origin=90, origin_detector=9, center=center)
        for beam in (ParallelBeam(angles, center=center), fan):
            assert np.isfinite(reconstruct(data, beam, support="hull", outliers=True, refine=2)).all()
            assert np.isfinite(noise_map(beam, 1, sinogram=data)).all()
        cone = ConeBeam(**vars(fan), center_row=0.2)
        assert np.isfinite(reconstruct([data] * 3, cone, voxel_size=0.6, support="hull")).all()


@pytest.mark.skipif(not numba.config.BOUNDSCHECK, reason="the next test runs it, with the checks on")
def test_a_vector_beyond_an_array_is_caught():
    copy = numba.njit(lambda values, index: lanes.store(values, 0, lanes.load(values, index)))
    copy(np.zeros(20, np.float32), 4)
    for index in (-1, 5):
        with pytest.raises(IndexError):
            copy(np.zeros(20, np.float32), index)


def test_no_kernel_goes_out_of_bounds(tmp_path):
    tests = [f"{__file__}::test_narrow_detectors_and_few_views", HERE / "survey" / "test_zingers.py"]
    tests.append(f"{HERE / 'test_reconstruction.py'}::test_tiny_scans_give_finite_images")
    tests.append(f"{__file__}::test_a_vector_beyond_an_array_is_caught")
    environment = os.environ | {
        "NUMBA_BOUNDSCHECK": "1",
        "NUMBA_CACHE_DIR": str(tmp_path),
    }  # Cached code has no checks.
    done = subprocess.run(
        [sys.executable, "-m", "pytest", "-q", *tests], env=environment, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stdout
