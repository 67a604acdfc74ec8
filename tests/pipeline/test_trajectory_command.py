"""Laminography, helices and files of vectors, from raw counts to a volume."""

import dataclasses
import shlex

import numpy as np
import pytest
import rays
from distributed import LocalCluster
from scans import exchange, read_volume

from tomodsm import ConeBeam, ParallelBeam, Settings, VectorBeam, reconstruct
from tomodsm.examples.phantoms import error
from tomodsm.io.output.volumes import volume_for
from tomodsm.pipeline import Reading, Resources, Setup, load_sinograms, reconstruct_file, trials
from tomodsm.pipeline.slab_task import Slabs
from tomodsm.preparation import remove_rings
from tomodsm.preparation.scan import Scan

WHITE, DENSITY, CENTER, COLUMNS = 20_000, 0.025, 29.3, 56
CONE = {"source_origin": 150, "origin_detector": 150, "pixel_size": 2}
CONE_FLAGS = ["--source-origin", "150", "--origin-detector", "150", "--pixel-size", "2"]
TURN, TURNS = np.arange(0, 360, 4), np.arange(0, 1440, 4)
ROD = [rays.ball(1, (2, -1, 0), (19, 16, 1e3)), *rays.grains(0, 60, (9, 9, 40))]
CHIP = [rays.box(0.5, (1, -1, 1), (16, 14, 5), 0.3), *rays.grains(1, 20, (9, 9, 2), (1.5, 2.5), 1)]
WIDE = [rays.box(0.5, (0, 0, -1), (200, 200, 6)), *rays.grains(2, 700, (70, 70, 4.5), (1, 2), -1)]


def circle(degrees, is_cone):
    return (ConeBeam if is_cone else ParallelBeam)(np.radians(degrees), center=CENTER, **CONE if is_cone else {})


def saved(path, solid, beam, rows, degrees=None, gains=1):
    data = rays.line_integrals(solid, beam, rows, COLUMNS).swapaxes(0, 1)
    counts = np.random.default_rng(0).poisson(gains * WHITE * np.exp(-DENSITY * data)).astype(np.uint16)
    return exchange(path, data=counts, data_white=np.full((1, rows, COLUMNS), WHITE), data_dark=None, theta=degrees)


def wrong_by(path, solid, slices=16):
    volume = read_volume(path) / DENSITY
    truth = rays.volume(solid, volume.shape)
    inner = np.s_[(len(volume) - slices) // 2 : (len(volume) + slices) // 2, 12:-12, 12:-12]
    return error(volume[inner], truth[inner])


HELIX = VectorBeam.helix(circle(TURNS, True), 18, detector=(16, COLUMNS))
HELIX_SETUP = Setup(pitch=18, center=CENTER, **CONE)


@pytest.fixture(scope="module")
def helix(tmp_path_factory):
    return saved(tmp_path_factory.mktemp("helix") / "scan.h5", ROD, HELIX, 16, TURNS % 360)  # As a stage reports them.


def test_a_helix_finds_its_centre_and_its_record_repeats_it(command, helix, tmp_path, monkeypatch):
    status, out, err = command(
        "recon", helix, "-o", output := tmp_path / "out.tif", "--pitch", 18, *CONE_FLAGS, "--quiet"
    )
    record = volume_for(output, output).record()
    assert (status, err, "pitch     18" in out, record["trajectory"]) == (0, "", True, {"pitch": 18})
    assert record["center"] == pytest.approx(CENTER, abs=0.2)
    assert wrong_by(output, ROD, 60) < 0.08
    monkeypatch.chdir(helix.parent)
    command(*shlex.split(record["command"])[1:], "-o", tmp_path / "again.tif")
    np.testing.assert_array_equal(read_volume(tmp_path / "again.tif"), read_volume(output))


@pytest.mark.parametrize(
    ("solid", "is_cone"), [(CHIP, False), (WIDE, False), (WIDE, True)], ids=["chip", "wide", "cone"]
)
def test_laminography_finds_its_centre(command, tmp_path, solid, is_cone):
    beam = VectorBeam.laminography(circle(TURN, is_cone), np.radians(-30), detector=(44, COLUMNS))
    scan, output = saved(tmp_path / "scan.h5", solid, beam, 44, TURN), tmp_path / "out.tif"
    status, _, err = command("recon", scan, "-o", output, "--laminography", -30, *CONE_FLAGS * is_cone)
    assert (status, "the centre," in err, "wider than the view" in err) == (0, False, solid is WIDE)
    assert volume_for(output, output).record()["center"] == pytest.approx(CENTER, abs=0.25)
    assert wrong_by(output, solid) < 0.35


def test_a_plate_with_nothing_in_it_has_an_unsure_centre(command, tmp_path):
    beam = VectorBeam.laminography(circle(TURN, False), 0.5, detector=(44, COLUMNS))
    scan = saved(tmp_path / "scan.h5", WIDE[:1], beam, 44, TURN)
    status, _, err = command("recon", scan, "-o", tmp_path / "out.tif", "--laminography", 28.6)
    assert (status, "is unsure, by" in err) == (0, True)


def test_the_sheet_is_sharpest_at_the_true_centre_and_angle(command, tmp_path, monkeypatch):
    beam = VectorBeam.laminography(circle(TURN, False), np.radians(30), detector=(44, COLUMNS))
    scan, shown = saved(tmp_path / "scan.h5", WIDE, beam, 44, TURN), {}
    made = trials.trial_slices
    monkeypatch.setattr("tomodsm.pipeline.inspection.trial_slices", lambda *each: shown.update(made(*each)) or shown)
    status, _, _ = command(
        "center", scan, "-o", tmp_path / "sheet.png", "--laminography", 27, "--step", 3, "--center", CENTER
    )
    sharpness = {title: image[10:-10, 10:-10].std() for title, image in shown.items()}
    assert (status, len(shown), "-27 degrees" in shown, (tmp_path / "sheet.png").exists()) == (0, 18, True, True)
    assert max(sharpness, key=sharpness.get) == "30 degrees"
    assert max(list(sharpness)[:9], key=sharpness.get) == "29.3 (used)"


@pytest.mark.parametrize("changes", [{}, {"refine": 2}], ids=str)
def test_any_slices_memory_threads_or_stop_give_the_librarys_volume(helix, tmp_path, monkeypatch, changes):
    def made(setup=HELIX_SETUP, **options):
        output = tmp_path / f"{len(list(tmp_path.glob('*.tif')))}.tif"
        return read_volume(reconstruct_file(helix, output, setup=setup, settings=Settings(**changes), **options).output)

    whole = made()
    np.testing.assert_allclose(whole, reconstruct(*load_sinograms(helix, setup=HELIX_SETUP), **changes), atol=1e-6)
    np.testing.assert_allclose(made(dataclasses.replace(HELIX_SETUP, rows="50:71:4")), whole[50:71:4], atol=1e-6)
    compute = Slabs.compute
    with monkeypatch.context() as patch:
        patch.setattr("tomodsm.engine.plan._ONE_PASS_VOXELS", 1)
        patch.setattr(Slabs, "write", lambda *_: 1 / 0) if changes else patch.setattr(
            Slabs, "compute", lambda self, part, *rest: 1 / (not part.start) and compute(self, part, *rest)
        )
        with pytest.raises(ZeroDivisionError):
            made()
    np.testing.assert_allclose(made(resume=True, resources=Resources(workers=1)), whole, atol=1e-6)


def test_a_cluster_gives_the_same_volume_and_no_sinogram_is_read_whole(helix, tmp_path, monkeypatch):
    read, most = Scan.read, []
    monkeypatch.setattr(Scan, "read", lambda self, rows, views: most.append(len(views)) or read(self, rows, views))
    setup = dataclasses.replace(HELIX_SETUP, as_given=True)  # The checks read a few rows, or a few frames, at once.
    here = reconstruct_file(helix, tmp_path / "here.tif", setup=setup)
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(n_workers=2, processes=False, protocol="tcp", **options) as cluster:
        resources = Resources(memory="440MB", scheduler=cluster.scheduler_address)
        there = reconstruct_file(helix, tmp_path / "there.zarr", setup=setup, resources=resources)
    np.testing.assert_allclose(read_volume(there.output), read_volume(here.output), atol=1e-6)
    assert max(most) <= 16


def test_rings_are_removed_and_dead_pixels_counted(tmp_path):
    gains = np.ones((16, COLUMNS))
    gains[:, 20], gains[7, 33] = 1.05, 0
    scan = saved(tmp_path / "scan.h5", ROD, HELIX, 16, TURNS, gains)
    as_given = dataclasses.replace(HELIX_SETUP, as_given=True)
    plain = reconstruct_file(scan, tmp_path / "plain.tif", setup=as_given)
    mended = reconstruct_file(scan, tmp_path / "mended.tif", setup=dataclasses.replace(as_given, rings=True))
    assert plain.repaired == pytest.approx(len(TURNS), rel=0.1)
    data, beam = load_sinograms(scan, setup=as_given)
    by_rows = reconstruct(np.array([remove_rings(sinogram) for sinogram in data]), beam, settings=mended.settings)
    assert error(read_volume(mended.output), by_rows) < 0.2 * error(read_volume(plain.output), by_rows)


def test_vectors_follow_a_choice_of_views_a_crop_and_binning(command, helix, tmp_path, monkeypatch):
    np.savetxt(path := tmp_path / "the geometry.txt", HELIX.vectors)
    chosen = ["--views", "0:360:2", "--columns", "3:55", "--bin", "2"]
    status, out, err = command("recon", helix, "-o", output := tmp_path / "a.tif", "--vectors", path, "--cone", *chosen)
    command("recon", helix, "-o", tmp_path / "b.tif", "--pitch", 18, "--center", CENTER, *CONE_FLAGS, *chosen)
    assert (status, "center" in out, "theta (--vectors gives the geometry)" in err) == (0, False, True)
    assert error(read_volume(output)[3:-3], read_volume(tmp_path / "b.tif")[3:-3]) < 0.02
    monkeypatch.chdir(helix.parent)
    command(*shlex.split(volume_for(output, output).record()["command"])[1:], "-o", tmp_path / "again.tif")
    np.testing.assert_array_equal(read_volume(tmp_path / "again.tif"), read_volume(output))


@pytest.mark.doubts
def test_vectors_of_a_circle_with_its_first_row_on_top_take_the_circles_path(tmp_path):
    source, middle, along, upward = (beam := VectorBeam.helix(circle(TURN, True), 0, detector=(16, COLUMNS))).triples
    np.save(path := tmp_path / "v.npy", (flipped := beam.with_triples(source, middle, -along, -upward)).vectors)
    scan = saved(tmp_path / "scan.h5", ROD, flipped, 16)
    result = reconstruct_file(scan, tmp_path / "out.tif", reading=Reading(vectors=str(path)), setup=Setup(cone=True))
    data, _ = load_sinograms(scan, Reading(angles="0:360"), Setup(center=CENTER, as_given=True))
    np.testing.assert_allclose(
        read_volume(result.output), reconstruct(data[::-1, :, ::-1], circle(TURN, True)), atol=1e-5
    )


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--vectors V", "add --cone for sources"),
        ("--vectors V --cone --center 20", "gives all the geometry, got --center"),
        ("--vectors V --cone --angles 0:360", "place of --angles"),
        ("--vectors V --cone --pixel-size 3", "pitch is 2"),
        ("--vectors V --cone --views 100:300", "view 150 of the vectors has detector axes"),
        ("--vectors nowhere.txt", "does not exist"),
        ("--laminography 95", "from -88 to 88"),
        ("--laminography 30 --pitch 3", "cannot be combined"),
        ("--pitch 3 --align", "needs a circular scan"),
        ("--pitch 3 --backend astra", "--backend native"),
    ],
)
def test_flags_that_contradict_each_other_are_named(command, helix, tmp_path, flags, message):
    vectors = HELIX.vectors.copy()
    vectors[150, 9:] = 0
    np.savetxt(path := tmp_path / "v.txt", vectors)
    status, _, err = command(
        "recon", helix, "-o", tmp_path / "out.tif", *(path if each == "V" else each for each in flags.split())
    )
    assert (status, message in err, list(tmp_path.glob("out*"))) == (1, True, []), err
