import dataclasses
import json
import os
import shlex
import subprocess
import sys
import warnings

import h5py
import numpy as np
import pytest
import tifffile
import zarr
from common import LOPSIDED, degrees, grey_level, radii
from scans import CENTER, COUNTS, DARKS, FLATS, LOGGED, exchange, read_volume

from tomodsm import FanBeam, Settings, __version__, reconstruct, tune
from tomodsm.examples import phantoms
from tomodsm.examples.shapes import disc
from tomodsm.flags import SettingFlags
from tomodsm.io.output.volumes import volume_for
from tomodsm.pipeline import Setup, load_sinograms


@pytest.fixture
def scan(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return exchange(tmp_path / "my $scan$ 'é.h5")


def assert_refused(result, message):
    status, _, err = result
    last = err.splitlines()[-1]
    assert status == 1
    assert last.startswith("error: ")
    assert message in last
    assert "Traceback" not in err


@pytest.mark.parametrize("name", ["out.tif", "out.h5", "out.zarr", "out"])
def test_every_format_holds_the_volume_and_how_to_repeat_it(command, scan, tmp_path, name):
    status, out, err = command("recon", scan, "-o", name, "--pixel-size", 0.5, "--rows", "1:6:2", "--sharpness", -0.5)
    record, volume = volume_for(tmp_path / name, tmp_path / name).record(), read_volume(tmp_path / name)
    assert (status, "3/3" in err, f"center    {record['center']}" in out) == (0, True, True)
    assert record["center"] == pytest.approx(CENTER, abs=0.3)
    assert (record["format_version"], record["tomodsm_version"], record["voxel_size"]) == (
        1,
        __version__,
        [1, 0.5, 0.5],
    )
    sinograms, beam = load_sinograms(scan, setup=Setup(pixel_size=0.5))
    np.testing.assert_array_equal(
        volume, reconstruct(sinograms[1::2], beam, settings=tune(sinograms, beam, sharpness=-0.5))
    )
    assert grey_level(volume[-1, 4:-4, 4:-4] * 25, phantoms.image(LOPSIDED, 56)) == pytest.approx(1, abs=0.01)
    assert sorted(path.name for path in tmp_path.glob("out*")) == [name, f"{name}.png"]
    assert command(*shlex.split(record["command"])[1:], "-o", "again.tif")[0] == 0
    np.testing.assert_array_equal(tifffile.imread("again.tif"), volume)


def test_formats_carry_the_voxel_size_where_viewers_look(command, scan):
    for name in ("out.tif", "out.h5", "out.zarr"):
        command("recon", scan, "-o", name, "--center", CENTER, "--voxel-size", 2)
    with tifffile.TiffFile("out.tif") as tiff, h5py.File("out.h5") as file:
        assert tiff.pages[0].resolution == (0.5, 0.5)
        assert file["volume"].attrs["voxel_size"].tolist() == [1, 2, 2]
    assert zarr.open_group("out.zarr").attrs["multiscales"][0]["datasets"][0]["coordinateTransformations"][0][
        "scale"
    ] == [1, 2, 2]


def test_fan_beam_refinement_and_a_mask(command, scan):
    beam = FanBeam(degrees(0, 360, 9), source_origin=40, origin_detector=20, pixel_size=0.3, center=31.5)
    data = phantoms.sinogram(LOPSIDED, beam, 60, 64)
    np.save("fan.npy", data)
    tifffile.imwrite("mask.tif", (radii(64) < 30) * np.uint8(255))
    flags = "--logged --angles 0:360 --source-origin 40 --origin-detector 20 --pixel-size 0.3 --center 31.5"
    assert (
        command(
            "recon",
            "fan.npy",
            "-o",
            "out.tif",
            *flags.split(),
            "--refine",
            4,
            "--support",
            "mask.tif",
            "--positive",
            "false",
        )[0]
        == 0
    )
    np.testing.assert_array_equal(
        tifffile.imread("out.tif")[0], reconstruct(data, beam, refine=4, support=radii(64) < 30, positive=False)
    )


def test_every_setting_has_a_flag():
    assert {field.name for field in dataclasses.fields(SettingFlags)} == set(vars(Settings()))
    assert Settings(**dataclasses.asdict(SettingFlags())) == Settings()


def test_dead_pixels_are_repaired_and_counted(command, scan):
    counts, flats = COUNTS.copy(), FLATS.copy()
    counts[5, 1, 30], counts[9, 2], counts[:, 5], flats[:, 0, 20] = 0, 50, 0, DARKS[0, 0, 20]
    _, out, err = command(
        "recon", exchange("dead.h5", data=counts, data_white=flats), "-o", "dead.tif", "--center", CENTER
    )
    command("recon", scan, "-o", "out.tif", "--center", CENTER)
    assert f"repaired  {1 + 64 + 90 * 64 + 90} " in out
    assert "no pixel is usable in row " in err
    assert phantoms.error(tifffile.imread("dead.tif")[:5], tifffile.imread("out.tif")[:5]) < 0.03


def test_ring_removal(scan):
    stripes = np.zeros(64, np.float32)
    stripes[[22, 41]] = 0.15, -0.12
    path = exchange("rings.h5", data=100 + (COUNTS - 100) * np.exp(-stripes))
    cleaned = load_sinograms(path, setup=Setup(center=CENTER, rings=True))[0]
    assert np.abs((cleaned - LOGGED.swapaxes(0, 1))[..., [22, 41]]).mean() < 0.03


def test_info_and_center(command, scan, tmp_path):
    out = command("info", scan)[1]
    assert all(part in out for part in ("Data Exchange", "90 views x 6 rows x 64 columns", "90 from 0 to 178 degrees"))
    assert float(command("center", scan, "-o", "sheet.png")[1].split()[1]) == pytest.approx(CENTER, abs=0.3)
    assert (tmp_path / "sheet.png").read_bytes().startswith(b"\x89PNG")
    assert_refused(command("center", scan, "-o", "sheet.png"), "--overwrite")


def test_demo(command, scan, tmp_path):
    rows = [line.split() for line in command("demo")[1].splitlines()[1:4]]
    assert [row[0] for row in rows] == ["noisy", "sparse", "limited-angle"]
    assert all(float(fbp) > float(once) > float(refined) for _, fbp, once, refined in rows)
    assert (tmp_path / "tomodsm-demo.png").exists()


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--gama 1", "--gamma"),
        ("--gamma 1.2", "gamma must be"),
        ("--width wide", "width must be"),
        ("--rows 6", "--rows must be"),
        ("--center 99", "center must be"),
        ("--angles half", "--angles must be"),
        ("--memory 2", "--memory must be"),
        ("--memory 60MB", "raise --memory"),
        ("--size 9999999", "lower --size"),
        ("--source-origin 5", "--origin-detector"),
        ("--data /nothing", "has no /nothing"),
        ("--flats nothing.tif", "nothing.tif"),
        ("--backend gpu", "backend must be"),
    ],
)
def test_errors_are_one_line_and_leave_nothing(command, scan, tmp_path, flags, message):
    assert_refused(command("recon", scan, "-o", "out.tif", *flags.split()), message)
    assert list(tmp_path.iterdir()) == [scan]


@pytest.mark.parametrize("name", ["cut.h5", "cut.tif", "cut.npy", "cut.txt"])
def test_a_damaged_file_is_named(command, scan, tmp_path, name):
    tifffile.imwrite("cut.tif", COUNTS)
    np.save("cut.npy", COUNTS)
    whole = tmp_path / name if (tmp_path / name).exists() else scan
    (tmp_path / name).write_bytes(whole.read_bytes()[:30000])
    assert_refused(command("recon", name, "-o", "out.h5", "--angles", "0:180"), name)


@pytest.mark.parametrize("name", ["out.tif", "out"])
def test_output_is_replaced_only_on_request(command, scan, tmp_path, name):
    flags = "recon", scan, "-o", name, "--center", CENTER
    command(*flags)
    assert_refused(command(*flags, "--rows", 2), "add --overwrite")
    assert_refused(command(*flags, "--rows", 2, "--resume"), "add --overwrite")
    assert_refused(command(*flags, "--overwrite", "--gamma", 1.2), "gamma")
    assert len(read_volume(tmp_path / name)) == 6
    assert "finished already" in command(*flags, "--resume")[1]
    assert command(*flags, "--rows", 2, "--overwrite")[0] == 0
    assert len(read_volume(tmp_path / name)) == 1


def test_input_and_other_files_are_never_replaced(command, scan, tmp_path):
    (tmp_path / "link.h5").symlink_to(scan)
    (tmp_path / "hard.h5").hardlink_to(scan)
    (tmp_path / "notes").mkdir()
    (tmp_path / "notes" / "mine.json").write_text("{}")
    for target, message in (
        (scan, "the input"),
        ("link.h5", "the input"),
        ("hard.h5", "the input"),
        (tmp_path, "the input"),
        ("notes", "never replaced"),
    ):
        assert_refused(command("recon", scan, "-o", target, "--overwrite"), message)
    assert json.loads((tmp_path / "notes" / "mine.json").read_text()) == {}
    assert len(load_sinograms(scan, setup=Setup(center=CENTER))[0]) == 6


@pytest.mark.parametrize("dtype", ["u2", "f4"])
@pytest.mark.parametrize("pin", [disc(0.3, 0.1, 0.12), disc(0, 0, 0.12)], ids=["off the axis", "on it"])
def test_no_counts_behind_metal_are_the_darkest_rays(scan, pin, dtype):
    paths = phantoms.sinogram([(0.02, disc(0, 0, 0.7)), (4, pin)], degrees(0, 180, 2), 64)
    counts, flats = np.random.default_rng(0).poisson(3000 * np.exp(-paths))[:, None], np.full((1, 1, 64), 3000)
    unit = 1 if dtype == "u2" else 1 / 3000
    path = exchange("metal.h5", data=(counts * unit).astype(dtype), data_white=flats * unit, data_dark=None)
    sinogram = load_sinograms(path, setup=Setup(center=31.5))[0][0]
    assert np.quantile(sinogram[counts[:, 0] == 0], 0.02) > np.log(3000)


def test_frames_with_the_shutter_closed_are_left_out_and_named(command, scan):
    counts = COUNTS.copy()
    counts[30:33] = np.random.default_rng(0).normal(100, 2, counts[30:33].shape).round()
    _, out, err = command("recon", exchange("closed.h5", data=counts), "-o", "closed.tif")
    command("recon", scan, "-o", "out.tif")
    assert "left out 3 of the 90 views" in err
    assert "30 to 32" in err
    assert float(out.split()[1]) == pytest.approx(CENTER, abs=0.3)
    assert phantoms.error(tifffile.imread("closed.tif"), tifffile.imread("out.tif")) < 0.05


@pytest.mark.parametrize("mine", ["slice_12_segmented.tif", "slice_00099.tif", "slice_00000.tif"])
def test_overwrite_replaces_only_what_our_record_lists(command, scan, tmp_path, mine):
    if mine == "slice_00099.tif":
        command("recon", scan, "-o", "out", "--center", CENTER)
    (tmp_path / "out").mkdir(exist_ok=True)
    (tmp_path / "out" / mine).write_text("mine")
    assert_refused(command("recon", scan, "-o", "out", "--center", CENTER, "--overwrite"), mine)
    assert (tmp_path / "out" / mine).read_text() == "mine"


@pytest.mark.parametrize("name", [os.fsdecode(b"z\xe4hne"), "歯"], ids=["latin-1", "japanese"])
def test_a_name_in_any_encoding(scan, tmp_path, name):
    scan.rename(f"{name}.h5")
    words = [sys.executable, "-m", "tomodsm", "recon", f"{name}.h5", "-o", f"{name}.tif", "--center=33", "--quiet"]
    done = subprocess.run(words, capture_output=True, env=os.environ | {"PYTHONIOENCODING": "ascii"})
    assert (done.returncode, done.stderr, read_volume(tmp_path / f"{name}.tif").shape) == (0, b"", (6, 64, 64))


def test_a_librarys_deprecation_is_no_notice(command, monkeypatch, tmp_path):
    class AlsoForUsers(UserWarning, DeprecationWarning):  # As pyparsing's are, under an old Matplotlib.
        pass

    def warn_twice(_):
        warnings.warn("an old name", AlsoForUsers, stacklevel=1)
        warnings.warn("a real notice", stacklevel=1)

    monkeypatch.setattr("tomodsm.cli.run_demo", warn_twice)
    assert command("demo", "-o", tmp_path / "demo.png")[2].strip() == "notice: a real notice"


def test_debug_shows_a_traceback(command, scan):
    assert "Traceback" in command("recon", scan, "-o", "out.tif", "--rows", 99, "--debug")[2]


@pytest.mark.parametrize("words", [["center"], ["recon", "-o", "out.tif"]], ids=["center", "recon"])
def test_what_cannot_fit_is_refused_at_once(command, scan, words):
    data = {"shape": (90_000, 1000, 32768), "dtype": "u2", "chunks": (1, 1, 1024)}
    path = exchange("huge.h5", data=data, data_white=None, data_dark=None, theta=np.arange(90_000) / 500)
    assert_refused(command(*words, path, "--size", 32768 * 16), "memory")
