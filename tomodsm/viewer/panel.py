"""The panel: set a scan up, try its slices, and then make its whole volume."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import napari
from magicgui import widgets
from qtpy.QtCore import Qt
from qtpy.QtWidgets import QFileDialog, QLabel, QPlainTextEdit, QTabWidget, QVBoxLayout, QWidget

from tomodsm.pipeline import Result
from tomodsm.pipeline.acquisition import Acquisition
from tomodsm.pipeline.bench import Bench
from tomodsm.pipeline.notices import as_flags
from tomodsm.pipeline.request import Request
from tomodsm.pipeline.run import make_volume
from tomodsm.viewer.background import Background
from tomodsm.viewer.closing import CloseGuard
from tomodsm.viewer.controls import Controls
from tomodsm.viewer.fields import ScanForm, in_the_panels_words
from tomodsm.viewer.pictures import Picture, Pictures
from tomodsm.viewer.reader import Layer, layers_of
from tomodsm.watcher import Watcher

SLICE, FBP, BETTER, SINOGRAM = "slice", "plain FBP", "refined or learnt", "sinogram"
_NO_SCAN = Request(Path())
_STEPS = 1000  # Limit: of the progress bar.
_RUNS = " (Run makes this)"
_BUTTONS = ("Open a file", "Open a folder"), ("Reset to automatic", "Measure"), ("Run", "Resume", "Cancel")


class Panel(QWidget):
    def __init__(self, napari_viewer: "napari.Viewer") -> None:
        super().__init__()
        self._viewer, self._pictures, self._given = napari_viewer, Pictures(napari_viewer), _NO_SCAN
        self._bench: Bench | None = None
        self._once_open: Callable[[], None] | None = None  # A run that waits for the fields to be applied.
        self._guard: CloseGuard | None = None
        self.trials, self.runs = Background(), Background()
        self.fields, self.controls, self.tabs = ScanForm(), Controls(), QTabWidget()
        self.output = widgets.FileEdit(label="output", mode="w")
        self.overwrite = widgets.CheckBox(text="overwrite")
        self.buttons = {text: widgets.PushButton(text=text) for row in _BUTTONS for text in row}
        self.progress = widgets.ProgressBar(max=_STEPS)
        # Messages hold users' text, so none of these takes markup.
        self.command, self.messages = QPlainTextEdit(readOnly=True), QPlainTextEdit(readOnly=True)
        self.error, self.figures = (QLabel(wordWrap=True, textFormat=Qt.TextFormat.PlainText) for _ in range(2))
        self._lay_out()
        self._connect()
        for layer in [layer for layer in napari_viewer.layers if "request" in layer.metadata][-1:]:
            self._take_up(layer)
        self._enable()

    def _lay_out(self) -> None:
        opening, trying, running = (
            widgets.Container(widgets=[self.buttons[text] for text in row], layout="horizontal") for row in _BUTTONS
        )
        saving = widgets.Container(widgets=[self.output, self.overwrite])
        for title, parts in {"Scan": [opening, self.fields], "Slice": [self.controls, trying, saving, running]}.items():
            page = QVBoxLayout(QWidget(self.tabs))
            for part in parts:
                part.margins = 0, 0, 0, 0
                page.addWidget(part.native)
            page.addStretch()
            self.tabs.addTab(page.parentWidget(), title)
        page.insertWidget(2, self.figures)
        page.insertWidget(page.count() - 1, self.command)
        self.command.setMaximumHeight(5 * self.command.fontMetrics().height())
        self.error.setStyleSheet("background: #b3261e; color: white; font-weight: bold; padding: 6px")
        self.error.hide()
        layout = QVBoxLayout(self)
        for widget in (self.error, self.tabs, self.progress.native):
            layout.addWidget(widget)
        layout.addWidget(self.messages, stretch=1)

    def _connect(self) -> None:
        self._viewer.layers.events.inserted.connect(self._on_new_layer)
        self.fields.apply.clicked.connect(self._apply_fields)
        self.controls.changed.connect(self._redraw)
        for widget in (self.output, self.overwrite):
            widget.changed.connect(self._show_command)
        actions = {
            "Open a file": lambda: self._browse(QFileDialog.getOpenFileName(self)[0]),
            "Open a folder": lambda: self._browse(QFileDialog.getExistingDirectory(self)),
            "Reset to automatic": self._reset,
            "Measure": self._measure,
            "Run": lambda: self._run(resume=False),
            "Resume": lambda: self._run(resume=True),
        }
        for text, action in actions.items():
            self.buttons[text].clicked.connect(action)
        for background in (self.trials, self.runs):
            self.buttons["Cancel"].clicked.connect(background.cancel)
            self.destroyed.connect(background.cancel)
            background.said.connect(self._say)
            background.failed.connect(self._fail)
            background.advanced.connect(self._show_progress)
            background.busy.connect(self._enable)

    # Opening a scan.

    def _on_new_layer(self, event: Any) -> None:
        if "request" in event.value.metadata:
            self._take_up(event.value)

    def _take_up(self, projections: Any) -> None:
        """Begin with a scan that napari has opened."""
        for layer in self._viewer.layers:
            if layer.name.startswith(f"{projections.metadata['request'].path.name}: "):
                self._pictures.adopt(layer)
        self._begin(projections.metadata)

    def _browse(self, name: str) -> None:
        if name:
            self._open(Request(Path(name)))

    def _apply_fields(self) -> None:
        try:
            request = self.fields.request(self._given.path)
        except Exception as error:  # The parser has error classes of its own.
            self._fail(str(error))
            return
        if request.given.keys() & {"like", "model", "overwrite", "resume"}:
            self._fail("like, model, overwrite and resume are no flags of the panel; use the command, or the buttons")
            return
        # An axis that was set by eye stays, unless the fields give another, or turn the frames.
        by_eye = self.controls.set_by_eye() if self._bench else {}
        if request.reading.axis == self._given.reading.axis and not request.reading.vectors:
            before, now = self._given.given, request.given
            request = request.with_options(
                **{name: by_eye[name] for name in by_eye if now.get(name) == before.get(name)}
            )
        self._open(request)

    def _open(self, request: Request) -> None:
        def opened(layers: list[Layer]) -> None:
            about = layers[-1][1]["metadata"]
            if record := about.get("record"):
                self._pictures.set_voxel(record["voxel_size"][-1], record.get("unit", "pixel"))
            self._pictures.show_stack(layers)
            if not record:
                self._begin(about)

        self.trials.start(lambda _: layers_of(request), opened)

    def _begin(self, about: dict[str, Any]) -> None:
        given = about["request"]
        if given.path != self._given.path:
            self.output.value = Path.cwd() / f"{given.path.stem}-volume.tif"
        self._given, self._bench = given, None
        self.fields.fill(given)
        self.messages.setPlainText(in_the_panels_words(about["roles"]))
        for text in about["notices"]:
            self._say(f"notice: {text}")

        def open_bench(_: Watcher) -> tuple[Bench, int]:
            bench = Bench(Acquisition.of(given.path, given.reading, given.setup), given.resources, by_eye=True)
            return bench, bench.first_row(given.setup)

        self.trials.cancel()
        self.trials.start(open_bench, lambda opened: self._start_trying(given, *opened))

    def _start_trying(self, given: Request, bench: Bench, row: int) -> None:
        if given is not self._given:  # Another scan has come meanwhile.
            return
        self._bench = bench
        self._pictures.set_voxel(bench.voxel_size, bench.acquired.unit)
        self.controls.start_at(given, bench, row)
        self.tabs.setCurrentIndex(1)
        self._redraw()
        waiting, self._once_open = self._once_open, None
        if waiting:
            waiting()

    # Trying its slices.

    def _reset(self) -> None:
        given = self._given
        self.controls.reset()
        if (given.setup.center, given.setup.tilt) != (None, None):  # The axis has not been sought yet.
            self._open(given.without("center", "tilt", "sharpness"))

    def _redraw(self) -> None:
        """Show one pass at once, and then beside it whatever else Run would make."""
        if not (bench := self._bench) or not (request := self._request()):
            return
        self._show_command()
        self.figures.clear()
        row, method = self.controls.row.value, self.controls.method.value
        with_fbp, with_sinogram = self.controls.fbp.value, self.controls.sinogram.value
        is_one_pass = method == "one pass" and not request.settings.volumetric

        def quick(_: Watcher) -> dict[str, Picture]:
            choice = request.setup, request.settings, row
            pictures = {SLICE: Picture(bench.one_pass(*choice), f"one pass, row {row}" + _RUNS * is_one_pass)}
            if with_fbp:
                pictures[FBP] = Picture(bench.plain_fbp(*choice), FBP)
            if with_sinogram:
                pictures[SINOGRAM] = Picture(bench.sinogram(*choice), SINOGRAM, is_slice=False)
            return pictures

        def show(pictures: dict[str, Picture]) -> None:
            self._show(pictures)
            if not (is_one_pass or self.trials.is_busy):
                self.trials.start(lambda _: with_better(pictures), self._show)

        def with_better(pictures: dict[str, Picture]) -> dict[str, Picture]:
            slab, own = bench.slab(request.setup, request.settings, row)
            caption = ("volumetric" if method == "one pass" else method) + _RUNS
            return {SLICE: pictures[SLICE], BETTER: Picture(slab[own], caption)} | pictures

        self.trials.start(quick, show)

    def _show(self, pictures: dict[str, Picture]) -> None:
        self.error.hide()
        self._pictures.show(pictures)

    def _measure(self) -> None:
        if not (bench := self._bench) or not (request := self._request()):
            return
        row, method, acquired = self.controls.row.value, self.controls.method.value, bench.acquired

        def figures(_: Watcher) -> str:
            trial, _seconds = bench.trial(request.setup, request.settings, row, None)
            return f"{method}: {trial.quality().scaled(acquired.stated_pixel or 1).in_words(acquired.unit)}"

        self.trials.start(figures, self.figures.setText)

    # Making its volume.

    def _run(self, resume: bool) -> None:
        if self.fields.are_edited:
            self._once_open = lambda: self._run(resume)
            self._apply_fields()
            return
        if not (bench := self._bench) or not (request := self._request()):
            return
        self._guard = self._guard or CloseGuard(self.window(), self.runs)
        self.error.hide()
        output, overwrite, aligned = Path(str(self.output.value)), self.overwrite.value, bench.alignment(request.setup)

        def make(watcher: Watcher) -> tuple[Result, list[Layer]]:
            result = make_volume(request.with_options(overwrite=overwrite, resume=resume), output, watcher, aligned)
            return result, layers_of(Request(result.output))

        def show(made: tuple[Result, list[Layer]]) -> None:
            self.messages.appendPlainText(made[0].summary())
            self._pictures.show_stack(made[1])

        self.runs.start(make, show)

    def _request(self) -> Request | None:
        try:
            return self.controls.request()
        except ValueError as error:
            self._fail(str(error))
            return None

    # Telling the user.

    def _show_command(self) -> None:
        if self._bench and (request := self._request()):
            request = request.with_options(overwrite=self.overwrite.value).without_defaults().with_absolute_names()
            self.command.setPlainText(request.command(Path(str(self.output.value)).absolute()))

    def _fail(self, message: str) -> None:
        """The error stays until a slice is next made, or a run begins."""
        self._once_open = None
        self.error.setText(in_the_panels_words(as_flags(message)))
        self.error.show()
        if not self._bench:
            self.tabs.setCurrentIndex(0)

    def _say(self, line: str) -> None:
        if (line := in_the_panels_words(as_flags(line))) not in self.messages.toPlainText():
            self.messages.appendPlainText(line)

    def _show_progress(self, label: str, share: float) -> None:
        self.progress.native.setFormat(label if share < 0 else f"{label}: %p%")
        self.progress.value = int(_STEPS * min(max(share, 0), 1))

    def _enable(self, *_: object) -> None:
        is_busy, is_open = self.trials.is_busy or self.runs.is_busy, self._bench is not None
        self.controls.enabled, self.fields.enabled = is_open, self._given is not _NO_SCAN
        for text in (*_BUTTONS[1], "Run", "Resume"):
            self.buttons[text].enabled = is_open and not self.runs.is_busy
        self.buttons["Cancel"].enabled = is_busy
        if not is_busy:
            self._show_progress("", -1)
