"""The command's optional steps, alone and all together."""

import json
import shlex

import beads
import numpy as np
import pytest
from common import half_turn
from distributed import LocalCluster
from scans import CENTER, COUNTS, DARKS, DEGREES, FLATS, exchange, read_volume

from tomodsm.examples.phantoms import error
from tomodsm.io.output.volumes import volume_for
from tomodsm.pipeline import Resources, Setup, load_sinograms, reconstruct_file
from tomodsm.pipeline.cache import Copying
from tomodsm.pipeline.slab_task import Slabs
from tomodsm.pipeline.workspace import Workspace, remove
from tomodsm.preparation import binned, line_integrals


@pytest.fixture
def scan(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return exchange(tmp_path / "scan.h5")


def record_of(path):
    return volume_for(path, path).record()


def test_counts_are_binned_and_users_count_in_the_files_pixels(command, scan, tmp_path):
    sinograms, beam = load_sinograms(scan, setup=Setup(bin=2, columns="3:62", rows="2:6", center=CENTER))
    expected = line_integrals(*(binned(each[..., 3:62], 2) for each in (COUNTS, FLATS, DARKS)))
    np.testing.assert_allclose(sinograms, expected.swapaxes(0, 1)[1:], atol=1e-5)
    assert (beam.center, beam.pixel_size) == ((CENTER - 3.5) / 2, 2)
    command("recon", scan, "-o", "whole.tif")
    out = command("recon", scan, "-o", "binned", "--bin", 2, "--columns", "2:", "--rows", "2:6", "--size", 32)[1]
    assert float(out.split()[1]) == pytest.approx(CENTER, abs=0.2)
    assert sorted(path.name for path in (tmp_path / "binned").glob("*.tif")) == ["slice_00002.tif", "slice_00004.tif"]
    assert record_of(tmp_path / "binned")["voxel_size"] == [2, 2, 2]
    whole = read_volume(tmp_path / "whole.tif")[2:].reshape(2, 2, 32, 2, 32, 2).mean((1, 3, 5))
    assert error(read_volume(tmp_path / "binned"), whole) < 0.1


@pytest.mark.parametrize("name", ["out.tif", "out.h5", "out.zarr", "out"])
@pytest.mark.parametrize("dtype", ["uint8", "uint16"])
def test_integers_give_back_the_values(command, scan, tmp_path, name, dtype):
    command("recon", scan, "-o", "floats.tif")
    assert "clipped   0% " in command("recon", scan, "-o", name, "--dtype", dtype)[1]
    stored, record, floats = (
        read_volume(tmp_path / name),
        record_of(tmp_path / name),
        read_volume(tmp_path / "floats.tif"),
    )
    assert stored.dtype == dtype
    assert np.ptp(stored) > 0.6 * np.iinfo(dtype).max
    assert np.abs(record["offset"] + record["scale"] * stored - floats).max() < 0.51 * record["scale"]


@pytest.mark.parametrize("dtype", ["uint8", "uint16"])
def test_the_range_covers_a_dense_inclusion_in_any_slice(command, tmp_path, dtype):
    angles, inclusion = np.radians(DEGREES), np.array([[8, 5, -3, 2.5, 2]])
    scan = exchange(tmp_path / "a.h5", data=beads.frames(inclusion, angles, (64, 48), rod=20) / 30)
    for name, flags in {"a.tif": [], "b.tif": ["--dtype", dtype]}.items():
        command("recon", scan, "--logged", "--center", 23.5, "-o", tmp_path / name, *flags)
    record, greatest = record_of(tmp_path / "b.tif"), read_volume(tmp_path / "b.tif").max()
    assert record["offset"] + record["scale"] * greatest == pytest.approx(
        read_volume(tmp_path / "a.tif").max(), rel=0.01
    )


@pytest.mark.parametrize(("flags", "unit"), [([], None), (["--pixel-size", 2, "--unit", "um"], "micrometer")])
def test_zarrs_axes_have_their_unit(command, scan, tmp_path, flags, unit):
    command("recon", scan, "-o", "out.zarr", *flags)
    axes = json.loads((tmp_path / "out.zarr" / ".zattrs").read_text())["multiscales"][0]["axes"]
    assert [axis.get("unit") for axis in axes] == [unit] * 3


def test_what_is_clipped_is_counted(command, scan, tmp_path):
    command("recon", scan, "-o", "floats.tif")
    _, out, err = command("recon", scan, "-o", "out.tif", "--dtype", "uint16", "--range", "-0.01:0.015")
    assert f"clipped   {100 * np.mean(read_volume(tmp_path / 'floats.tif') > 0.015):.3g}%" in out
    assert "a wider --range" in err


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--bin 0", "--bin must be"),
        ("--bin 7", "--bin must leave"),
        ("--bin 4 --rows 5", "where the last bin ends"),
        ("--bin 2 --rows 0:6:3", "a multiple of --bin"),
        ("--columns 10:99", "--columns must be"),
        ("--columns 40:64 --center 33", "center must be a column index on the detector, 40 to 63"),
        ("--dtype uint8 --range 1:0", "--range must be"),
        ("--range 0:1", "add --dtype"),
        ("--dtype int8", "--dtype"),
        ("--tilt 80", "--tilt must be"),
        ("--tilt nan", "--tilt must be"),
        ("--axis diagonal", "--axis"),
        ("--energy 20", "add --delta-beta"),
        ("--delta-beta -3", "--delta-beta must be"),
        ("--delta-beta 100", "add --energy in keV and --distance in mm and --pixel-size in mm"),
        ("--delta-beta 100 --energy 20000 --distance 50 --pixel-size 0.002", "energy must be"),
        ("--delta-beta 100 --energy 20 --distance 50 --pixel-size 2", "both lengths in mm"),
        ("--delta-beta 100 --energy 20 --distance 50 --pixel-size 0.002 --unit um", "all lengths are in mm"),
        ("--align --columns 0:10", "alignment needs"),
    ],
)
def test_a_senseless_value_is_one_error_before_any_work(command, scan, tmp_path, flags, message):
    status, _, err = command("recon", scan, "-o", "out.tif", *flags.split())
    (line,) = err.splitlines()
    assert (status, message in line, list(tmp_path.iterdir())) == (1, True, [scan])


ALL = Setup(
    rings=True, bin=2, columns="2:126", align=True, dtype="uint16",
    delta_beta=50, energy=20, distance=20, pixel_size=0.002,
)  # fmt: skip


@pytest.fixture(scope="module")
def every_step(tmp_path_factory):
    """A tilted, shaking scan with flats at both ends, and its volume."""
    folder, rng = tmp_path_factory.mktemp("every step"), np.random.default_rng(0)
    paths = beads.frames(
        beads.scattered(40, 44, 50), half_turn(48), (96, 128), 66, 2, rng.normal(0, 1, (48, 2)), rod=46, oversample=1
    )
    counts, flats = rng.poisson(1e4 * np.exp(-paths / 60)).astype("u2"), np.full((1, 96, 128), 1e4)
    counts[:, 40:42, 60:62] = 0
    scan = exchange(
        folder / "scan.h5", data={"data": counts, "chunks": (1, 96, 128)}, theta=np.arange(48) * 3.75,
        data_white=flats, data_white_post=flats + 9, data_dark=None,
    )  # fmt: skip
    return scan, reconstruct_file(scan, folder / "out.tif", setup=ALL)


def test_every_step_is_in_the_record_which_repeats_the_run(command, every_step, tmp_path, monkeypatch):
    result, record = every_step[1], record_of(every_step[1].output)
    assert (result.tilt, result.repaired) == (pytest.approx(2, abs=0.3), 48)
    assert record.keys() >= {"tilt", "shifts", "phase", "flat_times", "range"}
    monkeypatch.chdir(every_step[0].parent)
    assert command(*shlex.split(record["command"])[1:], "-o", tmp_path / "again.tif")[0] == 0
    np.testing.assert_array_equal(read_volume(tmp_path / "again.tif"), read_volume(result.output))


def test_memory_and_a_cluster_change_nothing(every_step, tmp_path):
    options = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(**options) as cluster:
        for resources in (Resources(memory="436MB"), Resources(memory="436MB", scheduler=cluster.scheduler_address)):
            reconstruct_file(every_step[0], tmp_path / "out.tif", setup=ALL, resources=resources, overwrite=True)
            np.testing.assert_array_equal(read_volume(tmp_path / "out.tif"), read_volume(every_step[1].output))


@pytest.mark.parametrize(("task", "lost"), [(Copying, None), (Copying, "placement.json"), (Slabs, "copy-*/0-*")])
def test_a_stopped_run_resumes(every_step, tmp_path, monkeypatch, task, lost):
    work, output = task.compute, tmp_path / "out.tif"
    with monkeypatch.context() as patch:
        patch.setattr("tomodsm.pipeline.cache._MOST_COPIED", 2e5)
        patch.setattr(task, "compute", lambda self, part, *rest: 1 / (not part.start) and work(self, part, *rest))
        with pytest.raises(ZeroDivisionError):
            reconstruct_file(every_step[0], output, setup=ALL, resources=Resources(memory="436MB"))
    if lost:
        remove(next(Workspace.of(output).folder.glob(lost)))
    assert reconstruct_file(every_step[0], output, setup=ALL, resume=True).repaired == 48
    np.testing.assert_array_equal(read_volume(output), read_volume(every_step[1].output))
