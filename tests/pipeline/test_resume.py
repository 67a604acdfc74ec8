import contextlib
import dataclasses
import errno
import json
import os
import shutil
import signal
import subprocess
import sys
import threading
import time
import types
from pathlib import Path

import dask
import numpy as np
import pytest
from common import LOPSIDED, degrees
from distributed import Client, LocalCluster
from scans import CENTER, COUNTS, DARKS, DEGREES, FLATS, exchange, read_volume

from tomodsm import ParallelBeam, Settings, reconstruct
from tomodsm.examples import phantoms
from tomodsm.pipeline import Resources, Setup, reconstruct_file
from tomodsm.pipeline.slab_task import Slabs
from tomodsm.pipeline.workspace import Workspace, remove

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals and limits")

COPIES, ONE_THREAD = 12, Resources(workers=1)
SETUP, FLAGS = Setup(center=CENTER), ["--center", str(CENTER), "--workers", "1", "--quiet"]


@pytest.fixture(scope="module")
def scan(tmp_path_factory):
    """72 different rows, compressed one frame a chunk, so that they are staged."""
    counts, flats, darks = (np.tile(part, (1, COPIES, 1)) for part in (COUNTS, FLATS, DARKS))
    counts = np.random.default_rng(0).poisson(counts).astype(np.uint16)
    data = {"data": counts, "chunks": (1, *counts.shape[1:]), "compression": "gzip"}
    return exchange(tmp_path_factory.mktemp("scan") / "scan.h5", data=data, data_white=flats, data_dark=darks)


@pytest.fixture(scope="module")
def unbroken(scan):
    return read_volume(reconstruct_file(scan, scan.with_name("unbroken.tif"), setup=SETUP).output)


def start(scan, output, **options):
    arguments = [sys.executable, "-m", "tomodsm", "recon", scan, "-o", output, *FLAGS]
    return subprocess.Popen(arguments, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE, text=True, **options)


def wait_for_a_slab(output):
    deadline = time.monotonic() + 240
    while not list(Workspace.of(output).folder.glob("done/[0-9]*")):
        assert time.monotonic() < deadline
        time.sleep(0.002)


def killed(scan, output):
    with start(scan, output) as process:
        wait_for_a_slab(output)
        process.kill()
    assert not output.exists()
    return Workspace.of(output)


@pytest.mark.parametrize("name", ["out.tif", "out.h5", "out.zarr", "out"])
def test_a_killed_run_resumes_to_the_unbroken_result(command, scan, unbroken, tmp_path, name):
    workspace = killed(scan, tmp_path / name)
    first = next(workspace.folder.glob("done/0-*"))
    report, *slices = first.read_text().splitlines(keepends=True)
    first.write_text(report + "1000 0 0 1\n" * len(slices))  # Shows in the total only if it is not done again.
    assert list(workspace.folder.glob("copy-*/*"))
    status, out, _ = command("recon", scan, "-o", tmp_path / name, *FLAGS, "--resume")
    assert status == 0
    assert "000 dead" in out
    np.testing.assert_array_equal(read_volume(tmp_path / name), unbroken)
    assert not workspace.folder.exists()


def test_resume_refuses_anything_but_the_same_run(command, scan, unbroken, tmp_path):
    workspace, flags = killed(scan, tmp_path / "out.tif"), ("recon", scan, "-o", tmp_path / "out.tif", *FLAGS)
    assert "add --resume, or --overwrite" in command(*flags)[2]
    assert "--sharpness was 0.0 and is now 1.0" in command(*flags, "--resume", "--sharpness", 1)[2]
    with workspace.locked():
        assert "another run is writing" in command(*flags, "--resume")[2]
    stat = scan.stat()
    os.utime(scan, ns=(stat.st_atime_ns, stat.st_mtime_ns + 10**9))
    assert "the input has changed" in command(*flags, "--resume")[2]
    request = workspace.folder / "request.json"
    request.write_text(json.dumps(json.loads(request.read_text()) | {"format_version": 2}))
    assert "format version 2" in command(*flags, "--resume")[2]
    assert command(*flags, "--overwrite")[0] == 0
    np.testing.assert_array_equal(read_volume(tmp_path / "out.tif"), unbroken)


@pytest.mark.parametrize("name", ["out.tif", "out.h5"])
def test_a_run_resumes_after_the_disk_refuses_a_write(command, scan, unbroken, tmp_path, name):
    import resource

    with start(
        scan, tmp_path / name, preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (900_000, 900_000))
    ) as process:
        (line,) = process.stderr.read().splitlines()
    assert (process.returncode, "then add --resume" in line, (tmp_path / name).exists()) == (1, True, False)
    assert command("recon", scan, "-o", tmp_path / name, *FLAGS, "--resume")[0] == 0
    np.testing.assert_array_equal(read_volume(tmp_path / name), unbroken)


def test_a_cluster_with_tls_and_a_scheduler_file(scan, unbroken, tmp_path):
    if not shutil.which("openssl"):
        pytest.skip("openssl is not installed")
    key = str(tmp_path / "key.pem")
    made = ["openssl", "req", "-x509", "-newkey", "rsa:2048", "-nodes", "-subj", "/CN=dask"]
    made += ["-keyout", key, "-out", key]
    subprocess.run(made, check=True, capture_output=True)
    tls = {f"distributed.comm.tls.{name}": key for name in ("ca-file", "scheduler.cert", "worker.cert", "client.cert")}
    options = {
        "n_workers": 1,
        "processes": False,
        "protocol": "tls",
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
    }
    resources = Resources(scheduler=str(tmp_path / "scheduler.json"))
    with pytest.raises(ConnectionError, match="cannot reach --scheduler"):
        reconstruct_file(scan, tmp_path / "out.tif", setup=SETUP, resources=resources)
    with (
        dask.config.set(tls | {"distributed.comm.require-encryption": True}),
        LocalCluster(scheduler_kwargs={"scheduler_file": resources.scheduler}, **options) as cluster,
    ):
        assert cluster.scheduler_address.startswith("tls://127.0.0.1")
        result = reconstruct_file(scan, tmp_path / "out.tif", setup=SETUP, resources=resources)
    np.testing.assert_array_equal(read_volume(result.output), unbroken)


def test_a_cluster_that_loses_all_its_workers_stops_and_can_be_resumed(scan, unbroken, tmp_path, monkeypatch):
    monkeypatch.setattr("tomodsm.pipeline.cluster._WITHOUT_WORKERS", 1)
    with LocalCluster(n_workers=1, threads_per_worker=1, host="127.0.0.1", dashboard_address="127.0.0.1:0") as cluster:
        killer = threading.Thread(target=lambda: (wait_for_a_slab(tmp_path / "out.h5"), cluster.scale(0)))
        killer.start()
        with pytest.raises(ConnectionError, match=r"workers have gone.*--resume"):
            reconstruct_file(
                scan, tmp_path / "out.h5", setup=SETUP, resources=Resources(scheduler=cluster.scheduler_address)
            )
        killer.join()
    result = reconstruct_file(scan, tmp_path / "out.h5", setup=SETUP, resume=True)
    np.testing.assert_array_equal(read_volume(result.output), unbroken)


def test_a_cluster_that_loses_a_worker_gives_the_same_volume(scan, unbroken, tmp_path):
    options = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(**options) as cluster, Client(cluster) as client:
        victim, lost = next(iter(client.run(os.getpid).values())), []

        def lose_one():
            wait_for_a_slab(tmp_path / "out.h5")
            os.kill(victim, 9)
            lost.append(not (tmp_path / "out.h5").exists())

        killer = threading.Thread(target=lose_one)
        killer.start()
        for name in ("out.h5", "out.tif", "out.zarr", "out"):
            reconstruct_file(
                scan,
                tmp_path / name,
                setup=SETUP,
                resources=Resources(scheduler=cluster.scheduler_address),
            )
            np.testing.assert_array_equal(read_volume(tmp_path / name), unbroken)
        killer.join()
    assert lost == [True]


@pytest.mark.parametrize(
    ("name", "lost"),
    [
        ("out", "unfinished-*/slice_00000.tif"),
        ("out", "unfinished-*/tomodsm.json"),
        ("out.zarr", "unfinished-*/0/0"),
        ("out.tif", "unfinished-*"),
        ("out.h5", "unfinished-*"),
        *(("out.tif", lost) for lost in ("copy-*/0-*", "copy-*", "done", "fields.npy", "record.json", "lock")),
    ],
)
def test_resume_redoes_what_has_gone(scan, unbroken, tmp_path, name, lost):
    workspace = stopped(scan, tmp_path / name)[0].workspace
    remove(next(workspace.folder.glob(lost)))
    reconstruct_file(scan, tmp_path / name, setup=SETUP, resources=ONE_THREAD, resume=True)
    np.testing.assert_array_equal(read_volume(tmp_path / name), unbroken)


def stopped(scan, output, **options):
    """Interrupt a run after its first slab, and return the task that was next, and its slices."""
    work, pending = Slabs.compute, []

    def interrupt(task, slices, data, advance):
        if slices.start:
            pending.extend([task, slices])
            raise KeyboardInterrupt
        return work(task, slices, data, advance)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Slabs, "compute", interrupt)
        with pytest.raises(KeyboardInterrupt):
            reconstruct_file(scan, output, setup=SETUP, resources=ONE_THREAD, **options)
    return pending


@pytest.mark.parametrize("name", ["out.tif", "out.h5", "out.zarr", "out"])
def test_a_task_of_a_cancelled_run_cannot_touch_the_next(scan, unbroken, tmp_path, name):
    task, _ = stopped(scan, tmp_path / name, settings=Settings(sharpness=-3))
    stopped(scan, tmp_path / name, overwrite=True)
    for slices in (range(8), range(8, 16)):  # One that the new run has done, and one that it has not.
        with contextlib.suppress(OSError, ValueError):
            task(slices)
    reconstruct_file(scan, tmp_path / name, setup=SETUP, resources=ONE_THREAD, resume=True)
    np.testing.assert_array_equal(read_volume(tmp_path / name), unbroken)


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
def test_nothing_is_removed_while_it_is_open(scan, tmp_path, monkeypatch):
    unlink = os.unlink

    def as_on_windows(path, **options):
        in_use = {os.path.realpath(link) for link in Path("/proc/self/fd").iterdir()}
        assert str(path) not in in_use | set(Path("/proc/self/maps").read_text().split())
        unlink(path, **options)

    monkeypatch.setattr(os, "unlink", as_on_windows)
    reconstruct_file(scan, tmp_path / "out.h5", setup=SETUP, resources=ONE_THREAD)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["out.h5", "out.h5.png"]


def test_a_file_system_without_locks_is_named(scan, tmp_path, monkeypatch, caplog):
    def no_locks(*_):
        raise OSError(errno.ENOLCK, "No locks available")

    monkeypatch.setattr("fcntl.flock", no_locks)
    reconstruct_file(scan, tmp_path / "out.tif", setup=dataclasses.replace(SETUP, rows="0"))
    assert "cannot lock" in caplog.text


@pytest.mark.doubts
def test_ctrl_c_stops_a_refinement_in_other_threads():
    data = COUNTS.swapaxes(0, 1)[:2] / 1e4
    reconstruct(data, np.radians(DEGREES), refine=1)  # Compiles.
    threading.Timer(0.5, signal.pthread_kill, (threading.main_thread().ident, signal.SIGINT)).start()
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            reconstruct(data, np.radians(DEGREES), refine=10**6, workers=2)  # It would take an hour.
    finally:
        signal.signal(signal.SIGINT, before)


@pytest.mark.parametrize("short_of", ["memory", "disk"])
def test_a_late_refusal_keeps_the_work_so_far(command, tmp_path, monkeypatch, short_of):
    """The axis turns out to be offset, which makes the slices four times as large."""
    paths = phantoms.sinogram(LOPSIDED, ParallelBeam(degrees(0, 360, 3), center=20.5), 600, 320, oversample=1) / 500
    data = {"data": np.repeat(1e4 * np.exp(-paths[:, None]), 24, axis=1), "chunks": (1, 24, 320)}
    scan = exchange(
        tmp_path / "scan.h5", data=data, data_white=np.full((1, 24, 320), 1e4), data_dark=None, theta=np.arange(120) * 3
    )
    flags = "recon", scan, "-o", tmp_path / "out.tif", "--quiet", "--workers", 1
    with monkeypatch.context() as patch:
        if short_of == "disk":
            patch.setattr("shutil.disk_usage", lambda _: types.SimpleNamespace(free=2.5e7))
        status, _, err = command(*flags, "--memory", "440MB" if short_of == "memory" else "1GB")
    assert (status, "--resume keeps the work" in err) == (1, True)
    monkeypatch.setattr("tomodsm.pipeline.examination.Examination.found", None)
    assert command(*flags, "--resume")[0] == 0
    assert read_volume(tmp_path / "out.tif").shape == (24, 598, 598)
