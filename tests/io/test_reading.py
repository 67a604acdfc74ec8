import h5py
import hdf5plugin
import numpy as np
import pytest
import tifffile
from scans import (
    CONTROL,
    COUNTS,
    DARKS,
    DEGREES,
    FLATS,
    FRAME_DEGREES,
    FRAMES,
    LOGGED,
    assert_reads,
    exchange,
    nxtomo,
    save_h5,
    virtual,
)

from tomodsm.pipeline import describe, load_sinograms

BY_ROWS = {"axes": "y:theta:x"}
APS = {
    f"process/acquisition/rotation/{k}": [v]
    for k, v in {"rotation_start": 0.0, "rotation_step": 2.0, "num_angles": 90}.items()
}
EVEN = COUNTS / (FLATS[0] - 100.0) * 5e4 - 100 / (FLATS[0] - 100.0) * 5e4  # As from an even beam and no dark current.


@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"theta": np.radians(DEGREES), "attributes": {"theta": {"units": np.array([b"rad"])}}},
        {"data": COUNTS.swapaxes(0, 1), "attributes": {"data": BY_ROWS}},
        {
            "data": COUNTS.swapaxes(0, 1),
            "data_white": FLATS.swapaxes(0, 1),
            "attributes": {"data": BY_ROWS, "data_white": BY_ROWS},
        },
        {"theta": None, "others": APS},
        {"data": EVEN, "data_white": None, "data_dark": None},
        {"data": EVEN, "data_white": 0 * FLATS[:1], "data_dark": 0 * DARKS[:1]},
        {"data_white": FLATS[0], "data": COUNTS.astype(">u2")},
        {"data": {"data": COUNTS, "chunks": (1, 6, 64), **hdf5plugin.Bitshuffle()}},
    ],
    ids=[
        "plain",
        "radians",
        "by rows",
        "all by rows",
        "APS angles",
        "no flats",
        "zero flats",
        "one flat",
        "compressed",
    ],
)
def test_data_exchange(tmp_path, changes):
    assert_reads(exchange(tmp_path / "scan.h5", **changes))


def test_a_file_from_the_nxtomo_library(tmp_path):
    import pint
    from nxtomo import NXtomo

    scan = NXtomo()
    scan.instrument.detector.data, scan.instrument.detector.image_key_control = FRAMES, CONTROL.tolist()
    scan.sample.rotation_angle = FRAME_DEGREES * pint.get_application_registry().degree
    scan.save(str(tmp_path / "scan.nx"), "entry0000")
    assert_reads(tmp_path / "scan.nx")
    assert "NXtomo" in describe(tmp_path / "scan.nx")


def test_nxtomo_at_depth_with_linked_data_and_dangling_links(tmp_path):
    save_h5(tmp_path / "camera.h5", {"frames": FRAMES})
    others = {
        "entry1/old": h5py.ExternalLink("gone.h5", "/x"),
        "entry1/loop": h5py.SoftLink("/entry1"),
        "entry1/camera": h5py.ExternalLink("camera.h5", "/frames"),
    }
    assert_reads(nxtomo(tmp_path / "scan.nxs", "entry1/tomo_entry", h5py.SoftLink("/entry1/camera"), others))
    (tmp_path / "camera.h5").unlink()
    with pytest.raises(FileNotFoundError, match=r"camera\.h5, which is missing"):
        describe(tmp_path / "scan.nxs")


def test_a_virtual_dataset_is_read_and_a_missing_source_named(tmp_path):
    for name, part in zip(("a.h5", "b.h5"), np.split(FRAMES, 2), strict=True):
        save_h5(tmp_path / name, {"frames": part})
    assert_reads(nxtomo(tmp_path / "scan.nx", data=virtual("a.h5", "./b.h5")))
    (tmp_path / "b.h5").unlink()
    with pytest.raises(FileNotFoundError, match=r"b\.h5, which is missing"):
        describe(tmp_path / "scan.nx")


def test_nexus_with_a_key_and_no_nxtomo_entry(tmp_path):
    datasets = {
        "entry1/pco/data": FRAMES[:-1],
        "entry1/instrument/tomoScanDevice/image_key": CONTROL[:-1] * 1.0,
        "entry1/pco/ss1_theta": FRAME_DEGREES[:-1],
    }
    assert_reads(save_h5(tmp_path / "scan.nxs", datasets, ss1_theta={"units": b"deg"}))


def test_datasets_can_be_named(tmp_path):
    path = save_h5(tmp_path / "scan.h5", {"a": COUNTS, "b": FLATS, "c": DARKS, "d": DEGREES})
    with pytest.raises(ValueError, match=r"several scans .* --data"):
        describe(path)
    assert_reads(path, data="a", flats="/b", darks="c", angles="/d")


def test_a_tiff_folder_with_unpadded_numbers_and_clutter(tmp_path):
    for name, frames in {"tomo_": COUNTS, "Flat_": FLATS, "dark": DARKS}.items():
        for index, frame in enumerate(frames):
            tifffile.imwrite(tmp_path / f"{name}{index}.TIF", frame, compression="zlib")
    (tmp_path / "._tomo_1.TIF").write_bytes(b"from a Mac")
    np.savetxt(tmp_path / "angles.txt", np.r_[0, 0, DEGREES, 178])
    assert_reads(tmp_path)
    tifffile.imwrite(tmp_path / "tomo_17.TIF", COUNTS[0, :3])
    with pytest.raises(OSError, match=r"tomo_17\.TIF is \(3, 64\)"):
        assert_reads(tmp_path)


@pytest.mark.parametrize(
    "options", [{}, {"compression": "zlib"}, {"imagej": True, "truncate": True, "byteorder": ">"}], ids=str
)
def test_a_multi_page_tiff(tmp_path, options):
    tifffile.imwrite(tmp_path / "scan.tif", COUNTS, **options)
    tifffile.imwrite(tmp_path / "flat.tif", FLATS[0])
    np.save(tmp_path / "dark.npy", DARKS)
    assert_reads(
        tmp_path / "scan.tif", flats=str(tmp_path / "flat.tif"), darks=str(tmp_path / "dark.npy"), angles="0:180"
    )


def test_single_sinograms_and_npy(tmp_path):
    tifffile.imwrite(tmp_path / "one.tif", LOGGED[:, 2], compression="zlib")
    assert_reads(tmp_path / "one.tif", slice(2, 3), logged=True, angles="0..178")
    np.save(tmp_path / "one.npy", EVEN[:, 2])
    assert_reads(tmp_path / "one.npy", slice(2, 3), angles="0:180:2")
    np.save(tmp_path / "all.npy", np.asfortranarray(LOGGED.swapaxes(0, 1)))
    assert_reads(tmp_path / "all.npy", logged=True, angles="0:180", sinogram_order=True)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"theta": None}, "gives no angles; add --angles"),
        ({"theta": DEGREES[:-1]}, "89 angles, but there are 90 frames"),
        ({"theta": np.radians(DEGREES)}, "ambiguous; add --angle-unit"),
        ({"theta": 0 * DEGREES}, "all the angles"),
        ({"data": LOGGED, "data_white": None, "data_dark": None}, "add --flats, or --logged"),
        ({"data": LOGGED}, "add --logged"),
        ({"data_white": FLATS[:, :, :9]}, "give others with --flats"),
        ({"data": {"shape": (90, 10**5, 10**5), "dtype": "u2", "chunks": True}}, "the limit is"),
    ],
)
def test_what_is_missing_or_wrong_is_named(tmp_path, changes, message):
    with pytest.raises(ValueError, match=message):
        load_sinograms(exchange(tmp_path / "scan.h5", **changes))
