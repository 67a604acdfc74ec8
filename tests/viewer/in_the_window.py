"""The viewer as a person uses it. `test_viewer.py` runs this under Xvfb."""

import gc
import os
import shlex
import shutil
from pathlib import Path

import h5py
import napari
import numpy as np
import pytest
from driving import click, settle, turn_to, type_into, wait_until, xdotool
from qtpy.QtWidgets import QMessageBox, QRadioButton, QSlider
from scans import exchange, read_volume

from tomodsm.examples.phantoms import error
from tomodsm.flags import parsed
from tomodsm.io.frames import Frames
from tomodsm.io.output.volumes import volume_for
from tomodsm.learning import training
from tomodsm.pipeline import Setup, reconstruct_file
from tomodsm.pipeline.request import Request
from tomodsm.pipeline.slab_task import Slabs
from tomodsm.preparation.alignment.search import Search
from tomodsm.viewer.closing import GO_ON, STOP
from tomodsm.viewer.panel import BETTER
from tomodsm.viewer.reader import get_reader
from tomodsm.viewer.window import open_window
from tomodsm.watcher import current


@pytest.fixture(autouse=True)
def closed(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    yield
    napari.Viewer.close_all()
    gc.collect()  # Until then, a closed window would still hear of napari's progress bars.


def press(panel, text):
    click(panel.buttons[text])


def opened(request):
    viewer, panel = open_window(request)
    viewer.window.set_geometry(0, 0, 1450, 900)
    settle(panel)
    xdotool("sleep", 0.3)
    return viewer, panel


def dropped(path):
    viewer = napari.Viewer()
    viewer.open(path, plugin="tomodsm")
    return viewer


def choose(panel, method):
    click(next(each for each in panel.controls.method.native.findChildren(QRadioButton) if each.text() == method))
    settle(panel)


def captions(viewer):
    return list(filter(None, viewer.layers["captions"].features["caption"]))


def save_screenshot(viewer, name):
    if folder := os.environ.get("TOMODSM_SCREENSHOTS"):
        viewer.screenshot(Path(folder, f"{name}.png"), canvas_only=False, flash=False)


def test_the_cone_from_its_first_error_to_a_volume(data_folder, tmp_path):
    viewer, panel = opened(Request(data_folder / "cone" / "projections"))
    fields = panel.fields
    assert (panel.error.isVisible(), 'add "angles"' in panel.error.text()) == (True, True)
    save_screenshot(viewer, "cone-error")
    click(fields.ticked["cone"])
    type_into(fields.typed["angles"], "0:-360")
    xdotool("key", "Return")
    settle(panel)
    assert '"cone beam" needs "source to axis"' in panel.error.text()
    for name, text in {"source_origin": "308.7", "origin_detector": "149", "pixel_size": "0.3703", "bin": "5"}.items():
        type_into(fields.typed[name], text)
    click(fields.axis)
    xdotool("key", "Down", "Return")
    click(fields.apply)
    settle(panel)
    assert (panel.error.isVisible(), viewer.layers["slice"].data.shape) == (False, (70, 70))
    assert max(viewer.dims.nsteps[:-2]) == 1  # The projections' slider is hidden.

    for flags, side in (("--size 60", 60), ("--size 64 --rings", 64)):
        turn_to(panel, "Scan")
        type_into(fields.more, flags)
        xdotool("key", "Return")
        settle(panel)
        assert viewer.layers["slice"].data.shape == (side, side)
    choose(panel, "refined")
    click(panel.controls.sinogram)
    settle(panel)
    assert captions(viewer)[1:] == ["refined (Run makes this)", "sinogram"]
    press(panel, "Measure")
    settle(panel)
    assert panel.figures.text().startswith("refined: noise")
    drawn = viewer.window._qt_viewer.canvas.layer_to_visual
    assert [drawn[layer].node.visible for layer in viewer.layers] == [layer.visible for layer in viewer.layers]
    save_screenshot(viewer, "cone")
    shown = viewer.layers[BETTER].data
    press(panel, "Run")
    settle(panel)
    assert error(read_volume(tmp_path / "projections-volume.tif")[panel.controls.row.value // 5], shown) < 0.01
    assert (viewer.dims.nsteps[0], str(viewer.layers["projections-volume.tif"].units[0])) == (70, "millimeter")


def test_a_tilt_series_is_aligned_once(data_folder, tmp_path, monkeypatch):
    viewer, panel = opened(parsed(data_folder / "tilt_series" / "HAADF.mrc", "--axis horizontal --bin 4 --align"))
    assert (panel.fields.ticked["align"].value, panel.fields.more.value) == (True, "")
    save_screenshot(viewer, "tilt-series")
    shown = viewer.layers["slice"].data
    monkeypatch.setattr(Search, "pose", None)
    press(panel, "Run")
    settle(panel)
    assert not panel.error.isVisible(), panel.error.text()
    assert error(read_volume(tmp_path / "HAADF-volume.tif")[panel.controls.row.value // 4], shown) < 0.01


def test_the_tilt_can_be_set_and_apply_and_run_lose_nothing(tmp_path):
    _, panel = opened(Request(exchange(tmp_path / "scan.h5")))
    assert panel.controls.tilt.enabled
    panel.controls.center.value = by_eye = round(panel.controls.center.value + 1.5, 2)
    settle(panel)
    panel.fields.typed["pixel_size"].value = "0.5"
    press(panel, "Run")
    wait_until(lambda: (tmp_path / "scan-volume.tif").exists())
    settle(panel)
    record = volume_for(tmp_path / "scan-volume.tif", tmp_path / "scan-volume.tif").record()
    assert record["center"] == by_eye
    assert record["voxel_size"] == [0.5] * 3
    assert "settings  gamma=0.5 width=" in panel.messages.toPlainText()


def test_closing_during_a_run_asks_and_keeps_the_slices(tmp_path, monkeypatch):
    _, panel = opened(Request(exchange(tmp_path / "scan.h5")))
    started = held_at_the_second_slab(monkeypatch)
    press(panel, "Run")
    wait_until(lambda: started == [0, 1] and list(tmp_path.glob("*.partial/done/0-1.*")))
    window = panel.window()
    for answer in (GO_ON, STOP):
        window.close()
        xdotool("sleep", 0.2)
        box = next(each for each in window.findChildren(QMessageBox) if each.isVisible())
        assert ("finished slices are kept" in box.informativeText(), panel.runs.is_busy) == (True, True)
        closed = []
        monkeypatch.setattr(
            window, "close", lambda closed=closed: closed.append(panel.runs.is_busy)
        ) if answer == STOP else None
        click(next(button for button in box.buttons() if button.text() == answer))
    wait_until(lambda: closed)
    monkeypatch.undo()
    assert (closed, len(list(tmp_path.glob("*.partial/done/0-1.*")))) == ([False], 1)


def held_at_the_second_slab(monkeypatch):
    """Make each slice a slab, of which the second waits to be cancelled. Return those that are begun."""
    compute, started = Slabs.compute, []

    def held(self, part, *rest):
        started.append(part.start)
        if started == [0, 1]:
            assert current.get().cancelled.wait(60)
        return compute(self, part, *rest)

    monkeypatch.setattr(Slabs, "compute", held)
    monkeypatch.setattr(
        "tomodsm.engine.plan.Plan.slabs", lambda _, wanted, *__: [wanted[at : at + 1] for at in range(len(wanted))]
    )
    return started


def test_the_tooth_from_opening_to_a_resumed_volume(tomopy, tmp_path, command, monkeypatch):
    scan = Path(shutil.copy(Path(tomopy.__file__).parent / "data" / "tooth.h5", tmp_path / "a <b>tooth's $HOME.h5"))
    viewer, panel = opened(Request(scan))
    assert "181 views x 2 rows x 640 columns" in panel.messages.toPlainText()
    assert panel.controls.center.value == pytest.approx(295.9, abs=0.3)
    first = viewer.layers["slice"].data
    assert viewer.screenshot(flash=False)[..., :3].std() > 20

    found = panel.controls.center.value
    panel.controls.center.native.findChild(QSlider).setFocus()
    xdotool("key", "Right", "Right")
    assert panel.controls.center.value == pytest.approx(found + 0.5, abs=0.01)
    press(panel, "Reset to automatic")
    settle(panel)
    np.testing.assert_array_equal(viewer.layers["slice"].data, first)
    for center in (297, 299, 301.5):  # As a drag does.
        panel.controls.center.value = center
    panel.controls.sharpness.value, panel.controls.fbp.value = 0.5, True
    settle(panel)
    shown = viewer.layers["slice"].data
    assert 0.02 < error(viewer.layers["plain FBP"].data, shown) < error(first, shown)

    started = held_at_the_second_slab(monkeypatch)
    panel.output.value = output = tmp_path / "my volume.tif"
    press(panel, "Run")
    wait_until(lambda: started == [0, 1] and list(tmp_path.glob("*.partial/done/0-1.*")))
    press(panel, "Cancel")
    settle(panel)
    assert not output.exists()
    press(panel, "Run")
    settle(panel)
    assert 'holds an unfinished run; add "Resume"' in panel.error.text()
    press(panel, "Resume")
    settle(panel)
    volume = np.asarray(viewer.layers[output.name].data)
    assert started == [0, 1, 1]
    assert error(volume[panel.controls.row.value], shown) < 0.005

    panel.controls.fbp.value = False  # Trials go on beside the volume.
    settle(panel)
    assert [layer.name for layer in viewer.layers if layer.visible] == ["slice", "captions"]
    output.rename(tmp_path / "by the window.tif")
    Path(f"{output}.png").unlink()
    assert command(*shlex.split(panel.command.toPlainText())[1:])[0] == 0
    np.testing.assert_array_equal(read_volume(output), volume)


def test_errors_appear_in_the_panel_and_flags_mend_them(tmp_path, monkeypatch):
    monkeypatch.setattr(training, "STEPS", 5)
    viewer = dropped(exchange(tmp_path / "scan.h5", theta=None, data_white=None, data_dark=None))
    panel = viewer.window.add_plugin_dock_widget("tomodsm")[1]
    viewer.window.set_geometry(0, 0, 1450, 900)
    settle(panel)
    xdotool("sleep", 0.3)
    assert (panel.error.isVisible(), panel.buttons["Run"].enabled) == (True, False)
    for flags, side in (("--angles 0:180 --center 33.25", 64), ("--center 33.25 --bin 2 --calibrate", 32)):
        turn_to(panel, "Scan")
        type_into(panel.fields.more, flags)
        xdotool("key", "Return")
        settle(panel)
        assert (panel.error.isVisible(), viewer.layers["slice"].data.shape) == (False, (side, side))
    assert "notice: no flats" in panel.messages.toPlainText()
    choose(panel, "learnt")
    assert "learn needs at least 8 slices" in panel.error.text()
    choose(panel, "one pass")
    assert not panel.error.isVisible()
    panel.controls.phase.value = 100
    settle(panel)
    assert 'add --energy (in "more flags") in keV' in panel.error.text()


@pytest.mark.parametrize("suffix", [".tif", ".h5", ".mrc", ".zarr", ""])
def test_a_volume_opens_with_its_voxels_true_values_and_record(tmp_path, suffix):
    scan, setup = exchange(tmp_path / "scan.h5"), {"center": 33.25, "pixel_size": 0.5, "unit": "um", "rows": "0:6:2"}
    floats = read_volume(reconstruct_file(scan, tmp_path / "floats.tif", setup=Setup(**setup)).output)
    volume = reconstruct_file(scan, tmp_path / f"v{suffix}", setup=Setup(**setup, dtype="uint16")).output
    assert get_reader(str(volume))
    (layer,) = open_window(Request(volume))[0].layers
    np.testing.assert_allclose(np.asarray(layer.data), floats, atol=1e-5)
    assert (list(layer.scale), str(layer.units[0]), layer.metadata["record"]["center"]) == (
        [1, 0.5, 0.5],
        "micrometer",
        33.25,
    )


def test_a_scan_larger_than_memory_opens_without_being_read(tmp_path, monkeypatch):
    with h5py.File(scan := tmp_path / "huge.h5", "w") as file:  # 1.3 TB, of which none is on the disk.
        file.create_dataset("exchange/data", (150_000, 2048, 2048), np.uint16, chunks=(1, 2048, 2048), fillvalue=9)
    read, frames = Frames.read, []
    monkeypatch.setattr(Frames, "read", lambda self, rows, some: frames.extend(some) or read(self, rows, some))
    viewer = dropped(scan)
    settle(viewer.window.add_plugin_dock_widget("tomodsm")[1])
    viewer.dims.set_current_step(0, 140_000)
    assert (viewer.layers[0].data.shape[0], 140_000 in frames, len(frames) < 10) == (150_000, True, True)
