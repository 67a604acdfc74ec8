import dataclasses
import shlex

import cones
import numpy as np
import pytest
import samples
import tifffile
from cones import CENTER, CENTER_ROW, COLUMNS, ROWS, SIZE
from distributed import LocalCluster
from scans import exchange, read_volume

from tomodsm import Settings, reconstruct
from tomodsm.examples.phantoms import error
from tomodsm.io.output.volumes import volume_for
from tomodsm.pipeline import Reading, Resources, Setup, describe, load_sinograms, reconstruct_file
from tomodsm.pipeline.cache import Copying
from tomodsm.pipeline.slab_task import Slabs
from tomodsm.preparation import straightened

WHITE, DENSITY = 50_000, 0.025
CONE = {"cone": True, "source_origin": 200, "origin_detector": 200, "pixel_size": 2, "center_row": CENTER_ROW}
FLAGS = (
    f"--cone --source-origin 200 --origin-detector 200 --pixel-size 2 --center-row {CENTER_ROW} --size {SIZE}".split()
)
SOLID = np.vstack([samples.cylinder(0.5, 0.85), samples.LOPSIDED])


def counts(data):
    return np.random.default_rng(0).poisson(WHITE * np.exp(-DENSITY * data.swapaxes(0, 1))).astype(np.uint16)


def saved(path, data, degrees=cones.TURN):
    return exchange(
        path, data=counts(data), data_white=np.full((1, ROWS, COLUMNS), WHITE), data_dark=None, theta=degrees
    )


def wrong_by(path, truth=None):
    volume = read_volume(path) / DENSITY
    return error(volume[(len(volume) - cones.SLICES) // 2 :][: cones.SLICES], cones.truth() if truth is None else truth)


@pytest.fixture(scope="module")
def scan(tmp_path_factory):
    return saved(tmp_path_factory.mktemp("cone") / "scan.h5", cones.full_turn())


@pytest.mark.parametrize(("degrees", "tilt"), [(cones.TURN, 0), (cones.TURN, 2), (np.arange(0, 220, 1.5), 0)])
def test_the_centre_and_the_lean_are_found(command, tmp_path, degrees, tilt, monkeypatch):
    frames = straightened(cones.data(cones.beam(degrees), SOLID).swapaxes(0, 1), tilt=-tilt, center=CENTER)
    scan, output = saved(tmp_path / "scan.h5", frames.swapaxes(0, 1), degrees), tmp_path / "out.tif"
    status, _, err = command("recon", scan, "-o", output, *FLAGS)
    record = volume_for(output, output).record()
    assert (status, "unsure" in err, "turned the other way" in err) == (0, False, False)
    assert (record["center"], record["tilt"]) == (pytest.approx(CENTER, abs=0.2), pytest.approx(tilt, abs=0.3))
    assert wrong_by(output, samples.volume(SOLID, SIZE, cones.SLICES)) < 0.085
    monkeypatch.chdir(tmp_path)
    command(*shlex.split(record["command"])[1:], "-o", tmp_path / "again.tif")
    np.testing.assert_array_equal(read_volume(tmp_path / "again.tif"), read_volume(output))


def test_the_trial_slices_are_of_the_middle_plane(command, scan, tmp_path):
    out = command("center", scan, "-o", tmp_path / "sheet.png", *FLAGS)[1]
    assert float(out.split()[1]) == pytest.approx(CENTER, abs=0.2)
    assert (tmp_path / "sheet.png").exists()


def test_the_wrong_sense_is_corrected_on_a_short_scan(command, tmp_path):
    degrees = np.arange(0, 200, 1.0)
    scan = saved(tmp_path / "scan.h5", cones.data(cones.beam(-degrees), SOLID), degrees)
    assert "turned the other way" in command("recon", scan, "-o", tmp_path / "a.tif", *FLAGS, "--rows", 30)[2]


def test_the_wrong_sense_is_corrected(command, tmp_path):
    scan = saved(tmp_path / "scan.h5", cones.data(cones.beam(-cones.TURN, source=100)))
    flags = ["--cone", "--source-origin=100", "--origin-detector=100", *FLAGS[5:], "--rows", 30]
    assert "turned the other way" in command("recon", scan, "-o", tmp_path / "a.tif", *flags)[2]
    assert "notice" not in command("recon", scan, "-o", tmp_path / "b.tif", *flags, "--angles=0..-358.5")[2]
    assert error(read_volume(tmp_path / "a.tif"), read_volume(tmp_path / "b.tif")) < 1e-3


@pytest.mark.parametrize("settings", [Settings(volumetric=True), Settings(refine=2)], ids=["one pass", "refined"])
def test_any_rows_memory_or_a_resumed_run_give_the_same_volume(scan, tmp_path, monkeypatch, settings):
    def made(rows=None, **options):
        setup = Setup(**CONE, center=CENTER, rows=rows)
        return read_volume(
            reconstruct_file(
                scan, tmp_path / "out.h5", setup=setup, settings=settings, overwrite=True, **options
            ).output
        )

    monkeypatch.setattr("tomodsm.operators.one_pass._CROSSED_VOXELS", 1)
    whole = made()
    data, beam = load_sinograms(scan, setup=Setup(**CONE, center=CENTER))
    assert error(whole, reconstruct(data, beam, settings=settings)) < 0.01
    np.testing.assert_array_equal(made("35:50:3"), whole[37:52:3])
    compute = Slabs.compute
    with monkeypatch.context() as patch:
        patch.setattr("tomodsm.engine.plan._ONE_PASS_VOXELS", 1)
        patch.setattr(Slabs, "compute", lambda self, part, *rest: 1 / (not part.start) and compute(self, part, *rest))
        with pytest.raises(ZeroDivisionError):
            made()
    np.testing.assert_array_equal(made(resume=True, resources=Resources(workers=1)), whole)


def test_a_cluster_gives_the_same_volume(scan, tmp_path):
    setup, options = Setup(**CONE, center=CENTER), {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    here = reconstruct_file(scan, tmp_path / "here.tif", setup=setup)
    with LocalCluster(n_workers=2, processes=False, protocol="tcp", **options) as cluster:
        resources = Resources(memory="435MB", scheduler=cluster.scheduler_address)
        there = reconstruct_file(scan, tmp_path / "there.zarr", setup=setup, resources=resources)
    np.testing.assert_array_equal(read_volume(there.output), read_volume(here.output))


def test_binning_and_beam_hardening(command, tmp_path):
    paths = DENSITY * cones.full_turn()
    scan = saved(tmp_path / "scan.h5", (np.sqrt(1 + 1.2 * paths) - 1) / 0.6 / DENSITY)
    for name, flags in {"raw.tif": [], "mended.tif": ["--beam-hardening", "1,0.3"]}.items():
        command("recon", scan, "-o", tmp_path / name, *FLAGS, *flags)
    assert wrong_by(tmp_path / "mended.tif") < 0.07 < 0.15 < wrong_by(tmp_path / "raw.tif")
    command("recon", scan, "-o", tmp_path / "binned.tif", *FLAGS[:-1], SIZE // 2, "--bin", 2)
    whole = read_volume(tmp_path / "raw.tif").reshape(30, 2, 32, 2, 32, 2).mean((1, 3, 5))
    assert error(read_volume(tmp_path / "binned.tif"), whole) < 0.09


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--cone"], "--cone needs --source-origin"),
        (["--center-row", 3], "add --cone"),
        ([*FLAGS[:7], "--center-row", 99], "--center-row must be a row on the detector, 0 to 59"),
        ([*FLAGS, "--backend", "tomopy"], "cannot take a cone"),
        ([*FLAGS, "--memory", "421MB"], "raise --memory"),
        (["--beam-hardening", "0,1"], "the first is above 0"),
        (["--beam-hardening", "much"], "--beam-hardening must be numbers"),
    ],
)
def test_a_senseless_flag_is_one_error(command, scan, tmp_path, flags, message):
    status, _, err = command("recon", scan, "-o", tmp_path / "out.tif", *flags)
    assert (status, message in err, list(tmp_path.iterdir())) == (1, True, [])


NIKON = f"""[XTekCT]
Name=part [1]
InputSeparator=_
InputFolderName=
SrcToObject=200
SrcToDetector=400
DetectorPixelsX={COLUMNS}
DetectorPixelsY={ROWS}
DetectorPixelSizeX=2.0
DetectorPixelSizeY=2.0
DetectorOffsetY=3.8
WhiteLevel={WHITE}.0
Projections=120
InitialAngle=20.5
AngularStep=3
Units=mm
"""
SKYSCAN = f"""[System]
Camera Pixel Size (um)=1000.0
[Acquisition]
Filename Prefix=part [1]_
Number Of Files=  121
Number Of Rows= {ROWS}
Number Of Columns= {COLUMNS}
Camera binning=2x2
Optical Axis (line)=  31.9
Object to Source (mm)=200.0
Camera to Source (mm)=400.0
Image Pixel Size (um)=1000.000
Reference Intensity={WHITE}
Rotation Step (deg)=3.000
Scanning Trajectory=ROUND
[Reconstruction]
Object to Source (mm)=1
"""
UNEVEN = 3 * np.arange(120) + np.sin(np.arange(120)).round(3)


def scanner(folder, name, text, degrees=None, encoding="utf-8"):
    frames = (
        np.full((120, ROWS, COLUMNS), WHITE, np.uint16) if degrees is None else counts(cones.data(cones.beam(degrees)))
    )
    for index, frame in enumerate(frames, 1):
        tifffile.imwrite(folder / f"part [1]_{index:04d}.tif", frame)
    tifffile.imwrite(folder / "part [1]_arc.tif", frames[0])
    (folder / name).write_text(text, encoding)
    return folder / name


@pytest.mark.parametrize(
    ("name", "text", "degrees"),
    [("part.xtekct", NIKON, -20.5 - cones.TURN[::2]), ("part.log", SKYSCAN, cones.TURN[::2])],
)
def test_a_scanners_header_is_all_that_is_needed(command, tmp_path, name, text, degrees):
    header = scanner(tmp_path, name, text, degrees)
    (tmp_path / "part [1]_01").mkdir()  # The scanner's own reconstruction.
    tifffile.imwrite(tmp_path / "part [1]_01" / "slice_1.tif", np.zeros((9, 9), np.uint16))
    status, out, err = command("recon", header, "-o", tmp_path / "a.h5", "--size", SIZE)
    assert (status, f"center-row {CENTER_ROW}" in out, "_arc.tif" in err, "turned the other way" in err) == (
        0,
        True,
        True,
        False,
    )
    assert wrong_by(tmp_path / "a.h5") < 0.08
    assert "add --cone" in command("recon", tmp_path, "-o", tmp_path / "b.h5")[2]
    command("recon", tmp_path, "-o", tmp_path / "b.h5", "--size", SIZE, "--cone")
    np.testing.assert_array_equal(read_volume(tmp_path / "b.h5"), read_volume(tmp_path / "a.h5"))


@pytest.mark.parametrize(
    ("name", "heading", "line", "encoding"),
    [
        ("part.ANG", "Proj:Angle(deg)\n", lambda index, angle: f"{index:4}: {(360 - angle) % 360:.3f}", "utf-8"),
        (
            "_ctdata.txt",
            "Projections\tExposure\n120\t500\nProjection\tAngle(deg)\tTime(s)\n",
            "{}\t{:.3f}\t9.5".format,
            "utf-16",
        ),
        (
            "part_ctdata.txt",
            "a\nb\nc\n",
            lambda index, angle: f"{index}\t{angle + 20.5:.3f}".replace(".", ","),
            "cp1252",
        ),
    ],
)
@pytest.mark.doubts
def test_nikons_own_angles_in_any_form(tmp_path, name, heading, line, encoding):
    header = scanner(tmp_path, "part.xtekct", NIKON.replace(".", ",").replace("\n", "\r\n"), encoding=encoding)
    (tmp_path / name).write_text(heading + "\n".join(map(line, range(1, 121), UNEVEN)) + "\n\n", encoding)
    beam = load_sinograms(header, setup=Setup(center=CENTER, tilt=0))[1]
    np.testing.assert_allclose(np.degrees(beam.angles), -20.5 - UNEVEN, atol=1e-6)
    assert name in describe(header)
    assert f"unused       {name}" in describe(header, Reading(angles="0:360"))
    (tmp_path / name).write_text(heading + "\n".join(map(line, range(1, 121), UNEVEN / 2)), encoding)
    with pytest.raises(ValueError, match="move the list away"):
        describe(header)


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("part.log", SKYSCAN.replace("ROUND", "SPIRAL"), "helix"),
        ("part.xtekhelixct", NIKON, "helix"),
        ("part.xtekct", NIKON + "ObjectTilt=30", "laminography"),
        ("part.xtekct", NIKON.replace("SrcToObject=200\n", ""), "SrcToObject .* got none"),
        ("part.xtekct", NIKON.replace("SrcToDetector=400", "SrcToDetector=40"), "SrcToDetector .* above 200"),
        ("part.xtekct", NIKON.replace("Projections=120", "Projections=360"), "360 views, but there are 120 frames"),
        ("part.xtekct", NIKON.replace(f"X={COLUMNS}", "X=2000"), "cropped or binned"),
    ],
)
def test_a_header_that_cannot_be_served_is_refused_by_name(tmp_path, name, text, message):
    with pytest.raises(ValueError, match=message):
        load_sinograms(scanner(tmp_path, name, text))
    assert "unused       a scanner's header" in describe(tmp_path)


@pytest.mark.doubts
def test_rows_that_the_found_centre_brings_into_view_are_staged_too(tmp_path, monkeypatch):
    """A tall cone whose axis is offset. Until the centre is found, its slices seem to need fewer rows."""
    geometry = cones.beam(cones.TURN[::4], source=260, center=8.3, center_row=None)
    data = counts(cones.data(geometry, np.vstack([samples.cylinder(0.5, 0.85), samples.LOPSIDED]), 320, 44))
    scan = exchange(
        tmp_path / "scan.h5", data={"data": data, "chunks": (1, 320, 44)}, theta=cones.TURN[::4],
        data_white=np.full((1, 320, 44), WHITE), data_dark=None,
    )  # fmt: skip
    setup = Setup(cone=True, source_origin=260, origin_detector=260, pixel_size=2, tilt=0)
    whole = read_volume(reconstruct_file(scan, tmp_path / "whole.tif", setup=setup).output)
    staged, write = set(), Copying.write
    monkeypatch.setattr(Copying, "write", lambda task, *rest: (staged.add(len(task.rows)), write(task, *rest)))
    part = reconstruct_file(scan, tmp_path / "part.tif", setup=dataclasses.replace(setup, rows="262:320"))
    np.testing.assert_array_equal(read_volume(part.output), whole[262:])
    assert len(staged) == 2


def test_a_pixel_size_of_one_counts_as_given(command, tmp_path):
    header, output = scanner(tmp_path, "part.log", SKYSCAN, cones.TURN[::2]), tmp_path / "a.h5"
    flags = "recon", header, "-o", output, "--center", CENTER, "--rows", 30
    command(*flags, "--pixel-size", 1)
    record = volume_for(output, output).record()
    assert (record["voxel_size"], record["unit"], "--pixel-size=1.0" in record["command"]) == ([0.5] * 3, "mm", True)
    assert "add --overwrite" in command(*flags, "--resume")[2]
