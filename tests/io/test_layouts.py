import shutil

import numpy as np
import pytest
from scans import COUNTS, DARKS, DEGREES, FLATS, FRAMES, LOGGED, assert_reads, exchange, nxtomo, save_h5, virtual

from tomodsm.pipeline import Setup, describe, load_sinograms

PROCESS = "process/acquisition"
EVEN = 100 + 5e4 * np.exp(-LOGGED)
WITH_ZINGER = [np.array(each) for each in (FLATS, DARKS)]
WITH_ZINGER[0][1, 2, 30], WITH_ZINGER[1][0, 3, 20] = 65535, 30000


@pytest.mark.parametrize(
    ("changes", "notice"),
    [
        ({"data_white": None, "data_white_pre": FLATS[:1], "data_white_post": FLATS[1:]}, ""),
        ({"data_dark": 0 * DARKS, "others": {f"{PROCESS}/dark_fields/dark_field_value": [100]}}, "all zeros"),
        ({"data": EVEN, "data_white": None, "others": {f"{PROCESS}/flat_fields/flat_field_value": [50100]}}, ""),
        ({"theta": None, "others": {f"{PROCESS}/rotation/start": [0], f"{PROCESS}/rotation/step": [2]}}, ""),
        ({"data_dark": np.concatenate([DARKS[:1], FLATS[:1]])}, "left out 1 of the 2 darks"),
        ({"data_white": np.concatenate([DARKS, FLATS])}, "left out 2 of the 5 flats"),
        ({"data_white": WITH_ZINGER[0]}, "1 zingers in the flats"),
        ({"data_dark": WITH_ZINGER[1]}, "1 zingers in the darks"),
        ({"others": {"exchange/data_extra": FLATS}}, "unused: /exchange/data_extra"),
    ],
)
def test_data_exchange_as_beamlines_write_it(tmp_path, caplog, changes, notice):
    assert_reads(exchange(tmp_path / "scan.h5", **changes))
    assert notice in caplog.text if notice else not caplog.text


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"data": LOGGED, "data_white": np.ones((1, 6, 64)), "data_dark": None}, "placeholder.* add --logged"),
        ({"theta": np.radians(DEGREES), "attributes": {"theta": {"units": "deg"}}}, "as radians would; add --angle"),
        ({"data": COUNTS[:70]}, "if the scan was aborted"),
    ],
)
def test_what_makes_no_sense_is_named(tmp_path, changes, message):
    with pytest.raises(ValueError, match=message):
        load_sinograms(exchange(tmp_path / "scan.h5", **changes))


def test_transmission_beside_placeholder_flats_is_read(tmp_path):
    assert_reads(exchange(tmp_path / "scan.h5", data=np.exp(-LOGGED), data_white=np.ones((1, 6, 64)), data_dark=None))


@pytest.mark.parametrize("written", [70, 35])
@pytest.mark.doubts
def test_an_aborted_scan_is_named_as_such(tmp_path, caplog, written):
    data = COUNTS * (np.arange(90) < written)[:, None, None]
    load_sinograms(exchange(tmp_path / "scan.h5", data=data), setup=Setup(center=33))
    assert f"{90 - written} of the 90 frames hold only zeros, as when a scan is aborted" in caplog.text


def test_nxtomo_shows_the_samples_pixel_and_the_frames_left_out(tmp_path):
    sizes = {"entry0000/sample/x_pixel_size": 6.5e-7, "entry0000/instrument/detector/x_pixel_size": 6.5e-6}
    text = describe(nxtomo(tmp_path / "scan.nx", others=sizes))
    assert "pixel size   6.5e-07" in text
    assert "unused       frame 5, 97 " in text


def test_virtual_sources_are_sought_where_hdf5_seeks_them(tmp_path, monkeypatch):
    for folder in ("raw", "nx", "other"):
        (tmp_path / folder).mkdir()
    for name, part in zip(("a.h5", "b.h5"), np.split(FRAMES, 2), strict=True):
        save_h5(tmp_path / "raw" / name, {"frames": part})
    scan = nxtomo(tmp_path / "nx/scan.nx", data=virtual("../raw/a.h5", "../raw/b.h5"))
    (tmp_path / "link.nx").symlink_to(scan)
    assert_reads(tmp_path / "link.nx")
    shutil.move(tmp_path / "raw/b.h5", tmp_path / "nx")
    with pytest.raises(FileNotFoundError, match=r"b\.h5, which is missing"):
        describe(scan)  # HDF5 drops the folders of an absolute name only.
    assert_reads(nxtomo(scan, data=virtual("../raw/a.h5", "/gone/b.h5")))
    shutil.move(tmp_path / "nx/b.h5", tmp_path / "other")
    monkeypatch.chdir(tmp_path / "other")
    assert_reads(scan)
