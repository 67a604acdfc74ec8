"""Options are tested on the request, which makes no volume."""

import shlex
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tomodsm.flags import parsed
from tomodsm.io.stated import Stated
from tomodsm.pipeline.record import differences, options_in, stored_request
from tomodsm.pipeline.request import DEFAULTS, OPTIONS_OF, Request

NAMES = st.text(min_size=1, max_size=12).filter(lambda name: "\0" not in name and "/" not in name)
LENGTHS, SWITCHES = st.floats(1e-6, 1e6), st.booleans()
OPTIONS = {
    "data": NAMES,
    "image_key": NAMES,
    "angles": st.sampled_from(["-60..60", "0:180:0.5"]),
    "skip_views": st.just("3,17,40:45"),
    "axis": st.sampled_from(["vertical", "horizontal"]),
    "center": st.floats(0, 2000),
    "tilt": st.floats(-5, 5),
    "pixel_size": st.just(1.0) | LENGTHS,
    "rings": SWITCHES,
    "logged": SWITCHES,
    "bin": st.integers(1, 8),
    "pitch": st.floats(-100, 100),
    "sharpness": st.floats(-5, 5),
    "width": st.just("auto") | LENGTHS,
    "strength": LENGTHS,
    "scale": st.integers(1, 8),
    "refine": st.integers(0, 60),
    "volumetric": SWITCHES,
    "outliers": st.just("auto") | SWITCHES,
    "support": st.sampled_from(["auto", "hull", "disc"]),
    "memory": st.just("2GB"),
}
ANY_FILES = SimpleNamespace(files=SimpleNamespace(inventory=SimpleNamespace(digest="")), repeated=None)


def test_every_option_has_one_owner():
    assert sorted(name for names in OPTIONS_OF.values() for name in names) == sorted(DEFAULTS)


@settings(max_examples=40)
@given(NAMES, st.fixed_dictionaries({}, optional=OPTIONS))
def test_a_command_gives_its_request_again_and_so_does_the_stored_form(name, options):
    request = Request(Path(f"{name}.h5"), options)
    _, _, scan, *flags = shlex.split(request.command())
    again = parsed(Path(scan), shlex.join(flags))
    assert again.path == request.path
    assert again.given == request.given
    stored = stored_request(request, ANY_FILES, None)
    assert not differences(stored, stored_request(again, ANY_FILES, None), request.path)
    from_store = Request(request.path, options_in(stored))
    assert from_store.without_defaults().given == request.without("memory").without_defaults().given


def test_a_flag_counts_as_given_even_at_its_default():
    assert parsed(Path("a.h5"), "").given == {}
    assert parsed(Path("a.h5"), "--refine 0 --rings=false --data=--bin").given == {
        "refine": 0,
        "rings": False,
        "data": "--bin",
    }


def test_files_are_named_from_the_scans_folder_and_datasets_are_left(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name in ("day/fields/flat_0.tif", "darks.h5"):
        Path(name).parent.mkdir(parents=True, exist_ok=True)
        Path(name).touch()
    options = {"flats": "day/fields/flat_*.tif", "darks": "darks.h5::/d", "angles": "/exchange/theta"}
    request = Request(Path("day/scan.h5"), options).with_relative_names()
    assert request.path == Path("scan.h5")
    assert request.given == {"flats": "fields/flat_*.tif", "darks": "../darks.h5::/d", "angles": "/exchange/theta"}


def test_a_mask_is_written_as_its_hash():
    assert Request(Path("a.h5"), {"support": np.ones((4, 4), bool)}).flags()[0].startswith("--support=mask-")


@pytest.mark.parametrize(("unit", "kev"), [("meV", 25e-6), ("MeV", 25e3), ("keV", 25), ("millielectronvolts", 25e-6)])
def test_milli_is_not_mega(unit, kev):
    assert Stated(25, unit, "").converted(is_energy=True) == pytest.approx(kev)
