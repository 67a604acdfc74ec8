"""`batch` on a sample that changes: one file with an axis of time, resumed, and from separate scans."""

import contextlib
import weakref
from concurrent.futures import CancelledError
from pathlib import Path

import h5py
import numpy as np
import pytest
import samples
import tifffile
import zarr
from common import StopsAfter
from distributed import LocalCluster
from scans import exchange, read_volume

from tomodsm import ParallelBeam, reconstruct_series
from tomodsm.examples.phantoms import error
from tomodsm.io.output.volumes import volume_for
from tomodsm.pipeline.batch.in_time import Together
from tomodsm.pipeline.batch.items import Timing, items_of
from tomodsm.pipeline.batch.job import Batch
from tomodsm.pipeline.request import Request
from tomodsm.preparation import line_integrals
from tomodsm.watcher import Recorder

SIZE, ROWS, VIEWS, PHOTONS = 48, 6, 36, 1500
SOLID = samples.mortar(1)[:120]
FLAT = np.full((1, ROWS, SIZE), PHOTONS)
FLAGS = "--views-per-frame", VIEWS, "--refine", 6, "--volumetric", "--center", 23.5, "--quiet"


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def saved(name="scan.h5", frames=5, solid=SOLID, seed=0, views=VIEWS, **others):
    degrees = np.arange(frames * views) * 180 / views
    paths = samples.sinograms(solid, np.radians(degrees), SIZE, ROWS).swapaxes(0, 1) / 30
    counts = np.random.default_rng(seed).poisson(PHOTONS * np.exp(-paths))
    return exchange(Path(name), others=others, data=counts, data_white=FLAT, data_dark=None, theta=degrees)


def record(name):
    return volume_for(Path(name), Path(name)).record()


def test_one_file_has_the_series_that_arrays_give_and_its_times(command):
    scan = saved(**{"defaults/NDArrayTimeStamp": 1e9 + 0.01 * np.arange(5 * VIEWS)})
    status, out, _ = command("batch", scan, "-o", "out.h5", *FLAGS, "--measure")
    assert status == 0
    assert "a sudden change shows within 1 frame" in out
    assert sorted(path.name for path in Path().iterdir()) == ["out.h5", "out.h5.png", "out.h5.summary.csv", "scan.h5"]
    with h5py.File("out.h5") as file, h5py.File(scan) as raw:
        np.testing.assert_allclose(file["time"], 0.36 * np.arange(5), atol=1e-5)
        data = line_integrals(raw["exchange/data"][()], FLAT).swapaxes(0, 1)
        beam = ParallelBeam(np.radians(raw["exchange/theta"]), center=23.5)
    settings = record("out.h5")["settings"]
    assert error(read_volume(Path("out.h5")), reconstruct_series(data, beam, views_per_frame=VIEWS, **settings)) < 1e-3
    assert "finished already" in command("batch", scan, "-o", "out.h5", *FLAGS, "--resume")[1]
    assert "add --overwrite" in command("batch", scan, "-o", "out.h5", *FLAGS)[2]


def test_viewers_find_the_axis_of_time(command, monkeypatch):
    monkeypatch.setattr("tomodsm.io.output.ome_zarr._COARSEST", 32)
    flags = "--views-per-frame", VIEWS, "--frame-step", VIEWS // 2, "--center", 23.5, "--quiet"
    for name in ("out.tif", "out.zarr", "out.zarr"):
        assert command("batch", saved(frames=2), "-o", name, *flags, "--overwrite")[0] == 0
    with tifffile.TiffFile("out.tif") as file:
        assert (file.series[0].axes, file.series[0].shape) == ("TZYX", (3, ROWS, SIZE, SIZE))
        assert f"images={3 * ROWS}\nslices={ROWS}\nframes=3\nhyperstack=true" in file.pages[0].description1
    group = zarr.open_group("out.zarr", mode="r")
    assert [axis["type"] for axis in group.attrs["multiscales"][0]["axes"]] == ["time", "space", "space", "space"]
    np.testing.assert_array_equal(group["0"], tifffile.imread("out.tif"))
    assert group["1"][2].mean() == pytest.approx(group["0"][2].mean(), rel=1e-3)
    np.testing.assert_array_equal(volume_for(Path("out.zarr"), Path("out.zarr")).read(ROWS + 1), group["0"][1, 1])


def run_batch(scan, folder, watcher=Recorder, **options):
    request = Request(scan, {"refine": 4, "center": 23.5, "as_given": True} | options)
    timing = Timing(VIEWS)
    list(Batch(request, Path(folder), lambda _: watcher(), timing).make(items_of([scan], request, timing)))
    return np.array([read_volume(path) for path in sorted(Path(folder).glob("*.tif"))])


def test_a_stopped_series_goes_on_to_the_same_volumes_on_a_cluster(monkeypatch):
    monkeypatch.setattr("tomodsm.engine.series.MOST_FRAMES", 4)
    scan, stops = saved(frames=6), StopsAfter(ROWS + 4, "refining in time")
    whole = run_batch(scan, "whole", workers=1)
    with contextlib.suppress(CancelledError):
        run_batch(scan, "parts", lambda: stops, workers=1)
    assert 0 < len(list(Path("parts").glob("*.tif"))) < 6
    with LocalCluster(
        n_workers=1, processes=False, protocol="tcp", host="127.0.0.1", dashboard_address="127.0.0.1:0"
    ) as cluster:
        np.testing.assert_array_equal(run_batch(scan, "parts", resume=True, scheduler=cluster.scheduler_address), whole)
    assert record("parts/scan-003.tif")["in_time"]


def test_a_long_series_holds_only_a_window_of_frames(monkeypatch):
    monkeypatch.setattr("tomodsm.engine.series.MOST_FRAMES", 3)
    alive, counts, compute = weakref.WeakSet(), [], Together.compute

    def counting(task, *arguments):
        alive.update(each.scan for each in task.members)
        counts.append(len(alive))
        return compute(task, *arguments)

    monkeypatch.setattr(Together, "compute", counting)
    assert len(run_batch(saved(frames=8), "out", refine=1, workers=1)) == 8
    assert max(counts) == 3


def test_separate_scans_are_moved_onto_the_first_and_inform_each_other(command):
    moved = SOLID * np.r_[1, 1, 0.8, 0.8, 1, 0.8, np.full(9, 1.25)]
    first = moved.copy()
    turn = np.radians(25)
    rotation = np.array([[np.cos(turn), -np.sin(turn), 0], [np.sin(turn), np.cos(turn), 0], [0, 0, 1]])
    moved[:, 2:5] = moved[:, 2:5] @ rotation.T + np.array([2.3, -1.4, 0]) / (SIZE / 2)
    moved[:, 6:] = (moved[:, 6:].reshape(-1, 3, 3) @ rotation.T).reshape(-1, 9)
    scans = [saved(f"{at}.h5", 1, solid, at, views=72) for at, solid in enumerate([first, moved, first])]
    assert command("batch", *scans, "-o", "together.h5", *FLAGS[2:], "--in-time")[0] == 0
    assert command("batch", scans[0], "-o", "alone", *FLAGS[2:])[0] == 0
    truth, volumes = samples.volume(first, SIZE, ROWS) / 30, read_volume(Path("together.h5"))
    alone = error(read_volume(Path("alone/0.tif")), truth)
    assert error(volumes[0], truth) < 0.95 * alone
    assert error(volumes[1], truth) < 1.25 * alone
    assert "add --refine" in command("batch", *scans, "-o", "plain", "--in-time")[2]


def test_frames_of_unlike_shapes_are_named_and_kept(command):
    with h5py.File(saved("a.h5", 1)) as file:
        counts, degrees = file["exchange/data"][:, :4], file["exchange/theta"][()]
    other = exchange(Path("b.h5"), data=counts, data_white=FLAT[:, :4], data_dark=None, theta=degrees)
    status, _, err = command("batch", "a.h5", other, "-o", "out.tif", *FLAGS[2:], "--in-time")
    assert status == 1
    assert "b.tif has another shape" in err
    assert "one file needs frames of one shape" in err
    assert read_volume(Path("out.tif.frames/b.tif")).shape == (4, SIZE, SIZE)
