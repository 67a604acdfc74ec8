"""A beam whose profile changes during the scan, with flats at both ends, as each format marks them."""

import numpy as np
import pytest
import tifffile
from scans import CENTER, COLUMNS, DEGREES, FLATS, LOGGED, exchange, save_h5

from tomodsm.pipeline import Reading, Setup, describe, load_sinograms
from tomodsm.preparation import line_integrals

BEFORE = FLATS[:2].astype(np.float32)
AFTER = BEFORE * (0.8 + 0.1 * np.sin(np.arange(COLUMNS, dtype=np.float32)))
_LATER = ((np.arange(90) + 0.5) / 90)[:, None, None]
COUNTS = ((BEFORE[0] * (1 - _LATER) + AFTER[0] * _LATER) * np.exp(-LOGGED)).astype(np.float32)


def in_exchange(path, **flats):
    return exchange(path / "scan.h5", data=COUNTS, data_dark=None, **{"data_white": None} | flats)


def in_nxtomo(path):
    datasets = {
        "instrument/detector/data": np.concatenate([BEFORE, COUNTS, AFTER]),
        "instrument/detector/image_key": np.r_[1, 1, [0] * 90, 1, 1],
        "sample/rotation_angle": np.r_[0, 0, DEGREES, 178, 178],
    }
    return save_h5(path / "scan.nx", {f"entry/{name}": value for name, value in datasets.items()})


def in_folder(path, before, after, first=0):
    names = [*before, *(f"tomo_{first + view:04}" for view in range(90)), *after]
    for name, frame in zip(names, [*BEFORE, *COUNTS, *AFTER], strict=True):
        (path / name).parent.mkdir(exist_ok=True)
        tifffile.imwrite(path / f"{name}.tif", frame)
    np.savetxt(path / "angles.txt", DEGREES)
    return path


BOTH = {"process/acquisition/flat_fields/flat_field_mode": [b"Both"]}
LAYOUTS = {
    "pre and post": lambda path: in_exchange(path, data_white_pre=BEFORE, data_white_post=AFTER),
    "post alone": lambda path: in_exchange(path, data_white=BEFORE, data_white_post=AFTER),
    "tomoscan": lambda path: in_exchange(path, data_white=np.concatenate([BEFORE, AFTER]), others=BOTH),
    "NXtomo": in_nxtomo,
    "words": lambda path: in_folder(path, ["flat_before_1", "flat_before_2"], ["flat_after_1", "flat_after_2"]),
    "folders": lambda path: in_folder(path, ["ob_start/1", "ob_start/2"], ["ob_end/1", "ob_end/2"]),
    "one counter": lambda path: in_folder(path, ["flat_0000", "flat_0001"], ["flat_0092", "flat_0093"], 2),
    "ESRF": lambda path: in_folder(path, ["ref0000_0000", "ref0001_0000"], ["ref0000_0090", "ref0001_0090"]),
}


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("tilt", [None, 1e-9], ids=["by rows", "by frames"])
def test_flats_are_interpolated_in_time(layout, tilt, tmp_path):
    scan = LAYOUTS[layout](tmp_path)
    np.testing.assert_allclose(
        load_sinograms(scan, setup=Setup(center=CENTER, tilt=tilt))[0], LOGGED.swapaxes(0, 1), atol=1e-4
    )
    assert "interpolated in time" in describe(scan)


def test_flats_that_say_nothing_of_time_are_averaged(tmp_path):
    scan = in_folder(tmp_path, ["flat_1", "flat_2"], ["flat_3", "flat_4"])
    assert "interpolated" not in describe(scan, Reading())
    expected = line_integrals(COUNTS, np.concatenate([BEFORE, AFTER])).swapaxes(0, 1)
    np.testing.assert_allclose(load_sinograms(scan, setup=Setup(center=CENTER, as_given=True))[0], expected, atol=1e-5)


def test_the_same_on_arrays():
    np.testing.assert_allclose(
        line_integrals(COUNTS + 7, BEFORE + 7, 0 * BEFORE[0] + 7, flats_after=AFTER + 7), LOGGED, atol=1e-4
    )
