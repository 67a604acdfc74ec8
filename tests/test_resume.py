import json
import os
import subprocess
import sys
import threading
import time

import numpy as np
import pytest
from distributed import Client, LocalCluster
from scans import CENTER, COUNTS, DARKS, FLATS, exchange, read_volume

from tomodsm.pipeline import Resources, Setup, reconstruct_file
from tomodsm.pipeline.workspace import Workspace

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals and limits")

COPIES = 12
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
    arguments = [sys.executable, "-m", "tomodsm", "recon", scan, "-o", output, *FLAGS, "--memory", "5MB"]
    return subprocess.Popen(arguments, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE, text=True, **options)


def wait_for_a_slab(output):
    deadline = time.monotonic() + 240
    while not list(Workspace.of(output).done.glob("[0-9]*")):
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
    first = next(workspace.done.glob("0-*"))
    first.write_text("1000\n" * len(first.read_text().split()))  # Shows in the total only if it is not done again.
    assert list(workspace.staged.iterdir())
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
                resources=Resources(memory="5MB", scheduler=cluster.scheduler_address),
            )
            np.testing.assert_array_equal(read_volume(tmp_path / name), unbroken)
        killer.join()
    assert lost == [True]
