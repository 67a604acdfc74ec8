"""The widgets that say what to make, and the request that they stand for."""

import dataclasses
from pathlib import Path
from typing import Any

from magicgui import widgets
from qtpy.QtWidgets import QDoubleSpinBox, QSlider

from tomodsm.pipeline.bench import Bench
from tomodsm.pipeline.request import Request

METHODS: dict[str, dict[str, Any]] = {  # Limit: the settings that the manual recommends.
    "one pass": {"refine": 0, "learn": False},
    "refined": {"refine": 15, "learn": False, "volumetric": True},
    "learnt": {"refine": 0, "learn": True, "volumetric": False},
}
# Limits:
_CENTER_RANGE, _LEAST_RANGE = 0.05, 20  # To each side, as a share of the detector and in columns.
_ARROW_STEPS = {"center": 0.25, "tilt": 0.05, "sharpness": 0.5, "phase": 50}  # Each is about the least that shows.


class Controls(widgets.Container):  # type: ignore[type-arg]
    def __init__(self) -> None:
        self.row = widgets.Slider(label="row", max=0)
        self.center = widgets.FloatSlider(label="centre", step=0.01)
        self.tilt = widgets.FloatSlider(label="tilt, degrees", min=-45, max=45, step=0.001)
        self.sharpness = widgets.FloatSlider(label="sharpness", min=-5, max=5, step=0.1)
        self.phase = widgets.FloatSlider(label="phase, delta/beta", max=3000, step=1, tooltip="0 retrieves no phase")
        self.rings = widgets.CheckBox(text="remove rings")
        self.fbp = widgets.CheckBox(text="show plain FBP beside it")
        self.sinogram = widgets.CheckBox(text="show the sinogram beside it")
        self.method = widgets.RadioButtons(
            label="method", choices=list(METHODS), value="one pass", orientation="horizontal"
        )
        sliders = [self.row, self.center, self.tilt, self.sharpness, self.phase]
        super().__init__(widgets=[self.method, *sliders, self.rings, self.fbp, self.sinogram])
        self._given, self._is_aligned = Request(Path()), False
        self._found = self._first = 0.0, 0.0, 0.0

    def start_at(self, given: Request, bench: Bench, row: int) -> None:
        """Show what was given, and else what was found."""
        placed, setup, (_, rows, columns) = bench.found.placed, given.setup, bench.acquired.files.projections.shape
        placed = placed if setup.center is None else dataclasses.replace(placed, center=setup.center)
        reach = max(_CENTER_RANGE * columns, _LEAST_RANGE)
        with self.changed.blocked():
            self.row.max, self.row.value = bench.row_count - 1, row
            self.center.range = max(round(placed.center - reach), 0), min(round(placed.center + reach), columns - 1)
            self.tilt.range = max(round(placed.tilt) - 3, -45), min(round(placed.tilt) + 3, 45)
            self.phase.max = max(3000, 2 * (setup.delta_beta or 0))
            self.center.value, self.tilt.value, self.phase.value = placed.center, placed.tilt, setup.delta_beta or 0
            # What the user has chosen here stays, unless the flags have changed it.
            if given.settings.sharpness != self._given.settings.sharpness:
                self.sharpness.value = given.settings.sharpness
            if setup.rings != self._given.setup.rings:
                self.rings.value = setup.rings
            if _method_of(given) != _method_of(self._given):
                self.method.value = _method_of(given)
        for name, step in _ARROW_STEPS.items():
            _set_arrow_step(getattr(self, name), step)
        # A widget reads as disabled while the panel is, so neither is derived from the other.
        self.center.enabled = given.reading.vectors is None
        self.tilt.enabled = given.reading.vectors is None and rows > 1
        self._is_aligned = setup.align or bench.found.is_aligned
        self._given, self._found, self._first = (
            given,
            (placed.center, placed.tilt, setup.delta_beta or 0),
            self._values(),
        )

    def reset(self) -> None:
        """Go back to the axis that was found, and to the automatic filter."""
        with self.changed.blocked():
            self.center.value, self.tilt.value, self.sharpness.value = *self._first[:2], 0
        self.changed.emit(self)

    def request(self) -> Request:
        given = self._given
        # A slider has few digits, so one that has not moved stands for the exact value.
        center, tilt, phase = (
            found if now == first else now
            for now, first, found in zip(self._values(), self._first, self._found, strict=True)
        )
        # Alignment is found again only from the same start.
        if given.reading.vectors is None and not (self._is_aligned and (center, tilt) == self._found[:2]):
            given = given.with_options(center=center, tilt=tilt)
        given = given.with_options(delta_beta=phase) if phase else given.without("delta_beta", "energy", "distance")
        method = self.method.value  # If the flags chose it, they may have its details too.
        changes = {} if method == _method_of(given) else dict(METHODS[method])
        if self.row.max == 0:
            changes.pop("volumetric", None)
        sharpness = round(self.sharpness.value, 3)
        return given.with_options(**changes, sharpness=sharpness, rings=self.rings.value).without_defaults()

    def set_by_eye(self) -> dict[str, float]:
        """Return the centre and the tilt, as far as their sliders were moved."""
        moved = zip(("center", "tilt"), self._values(), self._first, strict=False)
        return {name: now for name, now, first in moved if now != first}

    def _values(self) -> tuple[float, float, float]:
        return round(self.center.value, 3), round(self.tilt.value, 3), round(self.phase.value, 3)


def _method_of(request: Request) -> str:
    return "learnt" if request.settings.learn else "refined" if request.settings.refine else "one pass"


def _set_arrow_step(widget: Any, step: float) -> None:
    """magicgui's own step is also the slider's precision, which must be finer."""
    slider = widget.native.findChild(QSlider)
    slider.setSingleStep(round(step * (slider.maximum() - slider.minimum()) / (widget.max - widget.min or 1)))
    slider.setPageStep(4 * slider.singleStep())
    widget.native.findChild(QDoubleSpinBox).setSingleStep(step)
