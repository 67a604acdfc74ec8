"""Notices in the record, `--strict`, `--like`, `batch` and `compare`."""

import csv
import shlex
import shutil
import tracemalloc
from concurrent.futures import CancelledError
from pathlib import Path

import numpy as np
import pytest
import tifffile
from common import StopsAfter
from instrument import Scan
from scans import exchange, read_volume

import tomodsm
from tomodsm.io.output.volumes import volume_for
from tomodsm.pipeline import Setup, reconstruct_file
from tomodsm.pipeline.batch.items import Timing, items_of
from tomodsm.pipeline.batch.job import Batch
from tomodsm.pipeline.request import Request
from tomodsm.pipeline.workspace import exclusively
from tomodsm.watcher import Recorder, notice

SCAN = Scan("parallel", seed=2, columns=64, rows=8)


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def saved(name, faults=(), photons=2e4, exposure=1):
    """Flats of another `exposure` raise a doubt."""
    SCAN.photons = photons
    counts, flats = SCAN.counts(faults)
    Path(name).parent.mkdir(exist_ok=True)
    return exchange(Path(name), data=counts, data_white=exposure * flats, data_dark=None, theta=SCAN.degrees)


def record(name):
    return volume_for(Path(name), Path(name)).record()


def summary(folder="volumes"):
    with Path(folder, "summary.csv").open(newline="", encoding="utf-8-sig") as file:
        return list(csv.DictReader(file))


@pytest.mark.parametrize("name", ["out.tif", "out.h5", "out.mrc", "out.zarr", "out"])
def test_early_and_late_notices_and_the_figures_are_in_the_record(command, name):
    flags = "--views", "0:179", "--dtype", "uint16", "--range", "0:0.001", "--pixel-size", 0.5, "--measure", "--quiet"
    _, out, err = command("recon", saved("scan.h5"), "-o", name, *flags)
    found = record(name)
    assert [f"notice: {each}" for each in found["notices"]] == err.splitlines()
    assert ("unused" in found["notices"][0], "clipped" in found["notices"][-1], found["doubts"]) == (True, True, [])
    assert f"smallest pore {found['quality']['smallest_pore']:g} mm" in out
    assert read_volume(Path(name)).shape == (8, 64, 64)


def test_a_doubt_is_a_warning_of_one_class_and_stops_a_strict_run(command):
    scan = saved("scan.h5", exposure=0.5)
    with pytest.warns(tomodsm.DoubtWarning):
        assert reconstruct_file(scan, "out.tif").doubts
    before = Path("out.tif").read_bytes()
    status, _, err = command("recon", scan, "-o", "out.tif", "--overwrite", "--strict")
    assert (status, "--strict stops at a doubt" in err, "reconstructing" in err) == (1, True, False)
    assert Path("out.tif").read_bytes() == before
    assert command("recon", saved("sound.h5"), "-o", "out.tif", "--overwrite", "--strict")[0] == 0


def test_like_repeats_the_strengths_and_the_calibration_and_flags_come_first(command):
    flags = "--refine", 3, "--volumetric", "--calibrate", "--pixel-size", 2, "--center", 31.4, "--columns", "0:63"
    assert command("recon", saved("dim.h5", ["hardening"], 3000), "-o", "first.tif", *flags)[0] == 0
    assert command("recon", saved("bright.h5", ["hardening"]), "-o", "second.tif", "--like", "first.tif")[0] == 0
    first, second = record("first.tif"), record("second.tif")
    assert first["calibration"]["response"]["hardening"]
    assert all(first[key] == second[key] for key in ("settings", "calibration", "shape", "voxel_size", "unit"))
    assert second["center"] == pytest.approx(31.5, abs=0.05)

    assert command(*shlex.split(second["command"])[1:], "-o", "again.tif")[0] == 0
    np.testing.assert_array_equal(read_volume(Path("again.tif")), read_volume(Path("second.tif")))
    _, _, err = command("recon", "bright.h5", "-o", "third.tif", "--like", "first.tif", "--refine", 0, "--quiet")
    assert record("third.tif")["settings"]["refine"] == 0
    assert record("third.tif")["settings"]["strength"] == "auto"
    assert err.count("notice:") == err.count("notice: corrected hardening") == 1


def test_like_names_what_it_cannot_repeat(command):
    shutil.unpack_archive(Path(__file__).parents[1] / "released" / "3572c3b.zip", "old")
    status, _, err = command("recon", "old/scan.h5", "-o", "out.tif", "--like", "old/finished.zarr")
    assert (status, "another version of the method" in err) == (0, True)
    assert record("out.tif")["settings"]["width"] == record("old/finished.zarr")["settings"]["width"]
    assert "holds no record of ours" in command("recon", "old/scan.h5", "-o", "b.tif", "--like", "old/scan.h5")[2]
    command("recon", saved("scan.h5"), "-o", "c.tif", "--skip-views", 3)
    assert (
        "--skip-views, which --like does not repeat" in command("recon", "scan.h5", "-o", "d.tif", "--like", "c.tif")[2]
    )


def test_a_batch_goes_on_after_a_failure_keeps_names_apart_and_as_text(command):
    Path("bad.h5").write_text("not a scan")
    scans = "bad.h5", saved("a/scan.h5", photons=500), saved("b/scan.h5"), saved("=1+1.h5", exposure=0.5)
    assert command("batch", *scans, "-o", "volumes")[0] == 1
    rows = summary()
    assert [row["status"] for row in rows] == ["failed", "done", "done", "doubtful"]
    assert [row["volume"] for row in rows] == ["bad.tif", "scan-a.tif", "scan-b.tif", "'=1+1.tif"]
    assert record("volumes/scan-a.tif")["settings"] == record("volumes/scan-b.tif")["settings"]
    assert float(rows[1]["noise"]) > 3 * float(rows[2]["noise"])
    assert "add --resume, or --overwrite" in command("batch", *scans, "-o", "volumes")[2]


def test_a_calibrated_batch_repeats_the_noisiest_scans_calibration(command):
    scans = saved("dim.h5", ["hardening"], 3000), saved("bright.h5", ["hardening"])
    assert command("batch", *scans, "-o", "volumes", "--calibrate")[0] == 0
    first, second = (record(f"volumes/{name}.tif")["calibration"]["response"] for name in ("dim", "bright"))
    assert first["hardening"]
    assert second == first


def test_a_stopped_batch_resumes_to_the_same_volumes_and_summary(command):
    scans = [saved(f"{number}.h5", ["rings"], photons) for number, photons in enumerate((900, 5000, 9000))]
    command("batch", *scans, "-o", "whole")
    request, stopper = Request(scans[0]), StopsAfter(11)
    with pytest.raises(CancelledError):
        list(Batch(request, Path("volumes"), lambda _: stopper).make(items_of(scans, request)))
    assert len(summary()) == 1
    assert command("batch", *scans, "-o", "volumes", "--resume")[0] == 0
    assert summary() == summary("whole")
    for number in range(3):
        np.testing.assert_array_equal(*(read_volume(Path(folder, f"{number}.tif")) for folder in ("whole", "volumes")))


def test_time_frames_share_their_flats_and_their_axis_and_memory_does_not_grow(monkeypatch):
    from tomodsm.pipeline import fields

    counts, flats = SCAN.counts()
    turns = np.concatenate([counts[::3, :, :: (-1) ** turn] for turn in range(8)] + [counts[:5]])
    scan = exchange(Path("scan.h5"), data=turns, data_white=flats, data_dark=None, theta=3.0 * np.arange(len(turns)))
    averaged, mean_flats = [], fields.mean_flats
    monkeypatch.setattr(fields, "mean_flats", lambda *given: averaged.append(1) or mean_flats(*given))
    request, sizes = Request(scan), []
    for _ in Batch(request, Path("volumes"), lambda _: Recorder(), Timing(60)).make(
        items_of([scan], request, Timing(60))
    ):
        if len(sizes) == 3:
            tracemalloc.start()
        sizes.append(tracemalloc.get_traced_memory()[0])
    tracemalloc.stop()
    rows = summary()
    assert [row["volume"] for row in rows] == [f"scan-00{frame}.tif" for frame in range(8)]
    assert (len({row["center"] for row in rows}), len(averaged)) == (1, 1)
    assert sizes[-1] - sizes[4] < counts[::3].nbytes * 3
    first, last = (read_volume(Path("volumes", row["volume"])) for row in (rows[0], rows[-1]))
    assert np.linalg.norm(first - last) < 0.02 * np.linalg.norm(first)


def test_compare_leaves_one_sheet_and_prints_commands_that_give_its_figures(command):
    status, out, _ = command(
        "compare", saved("scan.h5", ["hardening"], 2000), "-o", "sheet.png", "--refine", 4, "--as-given"
    )
    assert (status, sorted(path.name for path in Path().iterdir())) == (0, ["scan.h5", "sheet.png"])
    lines = out.splitlines()
    assert sum(line.startswith("    tomodsm recon") for line in lines) == 4
    at = next(at for at, line in enumerate(lines) if line.startswith("one pass, calibrated"))
    assert command(*shlex.split(lines[at + 1])[1:], "--measure")[0] == 0
    assert record("volume.tif")["calibration"]["found"]
    assert float(lines[at].split()[4].rstrip(",")) == pytest.approx(record("volume.tif")["quality"]["noise"], rel=0.1)


def test_a_batch_is_made_like_its_noisiest_scan_that_holds_a_sample(command):
    empty = np.random.default_rng(0).poisson(100, SCAN.counts()[0].shape)
    exchange(Path("empty.h5"), data=empty, data_white=np.full((1, 8, 64), 100), data_dark=None, theta=SCAN.degrees)
    scans = "empty.h5", saved("bright.h5"), saved("dim.h5", photons=500)
    command("batch", *scans, "-o", "volumes", "--center", 31.5)
    command("recon", "dim.h5", "-o", "alone.tif", "--center", 31.5)
    assert record("volumes/bright.tif")["settings"] == record("alone.tif")["settings"]


def test_a_batch_can_be_added_to_with_its_own_flags_and_keeps_one_range(command):
    flags = "-o", "volumes", "--dtype", "uint8"
    command("batch", saved("a.h5"), *flags)
    before = record("volumes/a.tif")
    values = before["offset"] + before["scale"] * read_volume(Path("volumes/a.tif"))
    assert "another --sharpness" in command("batch", saved("b.h5", ["metal"]), *flags, "--resume", "--sharpness", 1)[2]
    assert command("batch", "b.h5", *flags, "--resume")[0] == 0
    first, second = record("volumes/a.tif"), record("volumes/b.tif")
    assert [row["volume"] for row in summary()] == ["a.tif", "b.tif"]
    assert first["settings"] == second["settings"]
    assert first["range"] == second["range"]
    assert first["range"][1] > 1.5 * before["range"][1]
    again = first["offset"] + first["scale"] * read_volume(Path("volumes/a.tif"))
    np.testing.assert_allclose(again, values, atol=0.51 * first["scale"])


def test_a_batch_replaces_nothing_that_is_not_its_own(command):
    Path("volumes").mkdir()
    for name in ("summary.csv", "reference.json"):
        Path("volumes", name).write_text("sample,mass")
        assert "never replaced" in command("batch", saved("a.h5"), "-o", "volumes", "--overwrite")[2]
        assert Path("volumes", name).read_text() == "sample,mass"
        Path("volumes", name).unlink()
    Path("a.tif").write_text("a raw scan")
    assert "would replace the scan" in command("batch", "a.tif", "-o", ".", "--overwrite")[2]
    with exclusively(Path("volumes/.tomodsm-batch.lock"), ""):
        assert "another batch is writing" in command("batch", "a.h5", "-o", "volumes")[2]


def test_like_repeats_nothing_of_the_first_scans_own(command):
    counts, flats = SCAN.counts()
    for name in ("a", "b"):
        exchange(Path(f"{name}.h5"), data=counts, data_white=None, data_dark=None, theta=SCAN.degrees)
    np.save("flats.npy", flats)
    own = "--flats", "flats.npy", "--rows", 3, "--views", "0:170", "--tilt", 1, "--center", 30
    assert command("recon", "a.h5", "-o", "a.tif", *own)[0] == 0
    assert "give this scan's --flats" in command("recon", "b.h5", "-o", "b.tif", "--like", "a.tif")[2].splitlines()[-1]
    assert command("recon", saved("c.h5"), "-o", "c.tif", "--like", "a.tif")[0] == 0
    made = record("c.tif")
    assert made["shape"][0] == 8
    assert made["tilt"] == 0
    assert made["request"]["views"] is None


def test_a_volume_names_no_folder_above_its_scan_and_no_other_file(command, tmp_path):
    counts, flats = SCAN.counts()
    (frames := Path("private/frames")).mkdir(parents=True)
    for number, frame in enumerate(counts.astype("f4")):
        tifffile.imwrite(frames / f"view_{number:03d}.tif", frame)
    (frames / "salaries.txt").touch()
    np.save("private/flats.npy", flats)
    words = frames.absolute(), "--flats", tmp_path / "private/flats.npy", "--angles", "0:180", "--views", "0:179"
    assert "salaries.txt" in command("recon", *words, "-o", "out.tif")[2]
    stored = Path("out.tif").read_bytes()
    assert not [word for word in (b"private", b"salaries", tmp_path.name.encode()) if word in stored]
    assert record("out.tif")["unused"][-1] == "other files beside the scan: 1"
    assert record("out.tif")["command"].startswith("tomodsm recon frames --flats=flats.npy")


def test_a_resumed_run_keeps_its_notices_its_overwrite_and_its_calibration(command):
    scan, setup = saved("scan.h5", ["drift"]), Setup(calibrate_only="drift")
    right = reconstruct_file(scan, "out.tif", setup=setup)
    volume = read_volume(right.output).copy()
    assert right.calibration

    class Doubting(StopsAfter):
        def stage(self, label, *rest, **named):
            if label == "finding the axis":
                notice("said only once")
            return super().stage(label, *rest, **named)

    with pytest.raises(CancelledError):
        reconstruct_file(scan, "out.tif", setup=setup, overwrite=True, progress=Doubting(1))
    for path in Path("out.tif.partial/calibration").iterdir():
        path.unlink()
    resumed = reconstruct_file(scan, "out.tif", setup=setup, resume=True)
    assert "said only once" in resumed.notices
    np.testing.assert_array_equal(read_volume(resumed.output), volume)


def test_compare_takes_few_views_prints_whole_volumes_and_keeps_to_the_memory(command):
    scan = saved("scan.h5")
    status, out, _ = command("compare", scan, "--views", "0:180:9", "--rows", 5, "--center", 31.5)
    assert status == 0
    assert "--views=0:180:9" in out
    assert "--rows" not in out
    assert "of memory" in command("compare", scan, "--memory", "421MB")[2]


def test_a_batch_with_a_sharpness_has_no_notice_of_it_and_keeps_a_row_whose_name_is_taken(command):
    flags = "-o", "volumes", "--sharpness", 1, "--quiet"
    assert command("batch", saved("a/scan.h5"), *flags)[2] == ""
    assert command("batch", saved("b/scan.h5", photons=900), *flags, "--resume")[0] == 1
    assert [(row["scan"], row["status"]) for row in summary()] == [("a/scan.h5", "done")]
