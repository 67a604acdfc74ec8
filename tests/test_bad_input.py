import subprocess
import sys

import numpy as np
import pytest
from common import half_turn

from tomodsm import FanBeam, ParallelBeam, reconstruct

ANGLES, DATA = half_turn(20), np.ones((20, 16))
SPOILT = np.ones((3, 20, 16))
SPOILT[1, 4, 5], SPOILT[2, 0, 0], SPOILT[2, 1, 0] = np.nan, -np.inf, 1e300


@pytest.mark.parametrize(
    ("data", "angles", "message"),
    [
        (np.ones(16), ANGLES, r"sinograms must be .* got shape \(16,\)"),
        (np.ones((0, 20, 16)), ANGLES, "sinograms must be a non-empty"),
        (np.ones((20, 1)), ANGLES, "at least 2 columns"),
        (DATA + 0j, ANGLES, "sinograms must hold real numbers, got dtype complex128"),
        (np.ma.masked_greater(DATA, 0), ANGLES, "320 masked values"),
        (DATA, ANGLES[1:], "angles has 19 values, .* have 20 views; give one angle a view"),
        (np.ones((20, 3, 16)), ANGLES, r"swapaxes\(0, 1\)"),
        (SPOILT, ANGLES, r"3 non-finite values .* the first at index \(1, 4, 5\)"),
        (DATA, np.where(3 * np.pi / 4 < ANGLES, np.nan, ANGLES), "angles has 4 non-finite values .* index 16"),
        (DATA, None, "angles must hold real numbers"),
        (DATA, ParallelBeam(ANGLES, center=15.5), "center must be .* 0 to 15, got 15.5"),
        (DATA, ParallelBeam(ANGLES, attenuation=0.01), "must cover a full turn, got 180"),
        (DATA, ParallelBeam(2 * ANGLES, attenuation=15), "per unit of pixel_size"),
        (DATA, FanBeam(ANGLES, source_origin=0.4, origin_detector=0.1), "in one unit"),
    ],
)
def test_bad_data_are_refused(data, angles, message):
    with pytest.raises(ValueError, match=message):
        reconstruct(data, angles, workers=2)


@pytest.mark.parametrize(
    ("name", "value"),
    [
        *(("gamma", value) for value in (0, 1, 1.6, np.nan, "0.5", None, True)),
        ("width", 0),
        ("width", np.inf),
        ("alpha", 2),
        ("taper", -0.1),
        ("taper", 10),
        ("sharpness", 9),
        ("refine", -1),
        ("refine", 1.5),
        ("outliers", "yes"),
        ("positive", 2),
        ("support", "circle"),
        ("support", None),
        ("support", np.ones((3, 3), bool)),
        ("support", np.zeros((16, 16), bool)),
        ("support", np.full((16, 16), 0.5)),
        ("shape", (0, 4)),
        ("shape", (4, 4, 4)),
        ("voxel_size", -1),
        ("voxel_size", 1e4),
        ("workers", 0),
        ("backend", "cuda"),
    ],
)
def test_a_bad_option_is_refused_by_name(name, value):
    with pytest.raises(ValueError, match=name):
        reconstruct(DATA, ANGLES, **{name: value})


def test_a_misspelt_setting_gets_a_suggestion():
    with pytest.raises(TypeError, match="unknown setting 'gama'; did you mean 'gamma'"):
        reconstruct(DATA, ANGLES, gama=0.4)


@pytest.mark.parametrize("options", [{"shape": 10**6}, {"voxel_size": 1e-6}])
def test_a_size_that_cannot_fit_is_refused_at_once(options):
    with pytest.raises(MemoryError, match=r"needs .* GB of memory"):
        reconstruct(DATA, ANGLES, **options)


@pytest.mark.parametrize(
    "angles", [np.arange(180), np.arange(0, 360, 0.1), np.arange(-20, 21, 2), np.arange(0, 180, 30)]
)
def test_degrees_are_refused(angles):
    with pytest.raises(ValueError, match=r"looks like degrees; convert them with numpy\.radians"):
        reconstruct(np.ones((len(angles), 16)), ParallelBeam(angles))


@pytest.mark.parametrize("options", [{"width": 1, "sharpness": 1}, {"positive": True}])
def test_a_setting_with_nothing_to_act_on_gives_a_warning(options):
    with pytest.warns(UserWarning, match="has no effect"):
        reconstruct(DATA, ANGLES, **options)


@pytest.mark.parametrize(("host", "advice"), [("tomopy", "conda-forge tomopy"), ("astra", "pip install astra-toolbox")])
def test_a_missing_host_says_how_to_install_it(host, advice):
    script = f"import sys, tomodsm; sys.modules['{host}'] = None; tomodsm.reconstruct([[1, 2]], [0], backend='{host}')"
    last = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True).stderr.splitlines()[-1]
    assert last.startswith("ImportError")
    assert advice in last
    assert "backend='native'" in last
