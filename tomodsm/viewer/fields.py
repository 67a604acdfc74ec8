"""The fields that say how to read a scan and what its geometry is. Each stands for a flag."""

import re
import shlex
from pathlib import Path

from magicgui import widgets

from tomodsm.flags import parsed
from tomodsm.pipeline.request import Request, flag

_TYPED = {  # The option, with its label and an example.
    "angles": ("angles", "from the file, or 0:180"),
    "source_origin": ("source to axis", "for a fan or a cone"),
    "origin_detector": ("axis to detector", "for a fan or a cone"),
    "pixel_size": ("pixel size", "at the detector"),
    "laminography": ("laminography", "degrees"),
    "pitch": ("helix's pitch", "the rise in a turn"),
    "bin": ("binning", "1"),
}
_TICKED = {"cone": "cone beam", "align": "align the views", "calibrate": "calibrate"}
_VALUES = {"counts": "", "line integrals": "logged", "bright field": "bright_field"}
_MORE = "more flags"
_ELSEWHERE = {"center": "centre", "tilt": "tilt", "sharpness": "sharpness", "rings": "remove rings", "output": "output"}
_ELSEWHERE |= {"delta_beta": "phase", "overwrite": "overwrite", "resume": "Resume"}


class ScanForm(widgets.Container):  # type: ignore[type-arg]
    def __init__(self) -> None:
        self.typed = {name: widgets.LineEdit(label=label) for name, (label, _) in _TYPED.items()}
        self.ticked = {name: widgets.CheckBox(text=text) for name, text in _TICKED.items()}
        self.axis = widgets.ComboBox(label="axis", choices=["vertical", "horizontal", "as-saved"])
        self.values = widgets.ComboBox(label="frames hold", choices=list(_VALUES))
        self.more = widgets.LineEdit(label=_MORE, tooltip="Any other flags of `tomodsm recon`, such as --flats FOLDER")
        self.apply = widgets.PushButton(text="Apply")
        for name, (_, example) in _TYPED.items():
            self.typed[name].native.setPlaceholderText(example)
        for line in (*self.typed.values(), self.more):
            line.native.returnPressed.connect(self.apply.native.click)
        angles, *lengths = self.typed.values()
        cone, *steps = self.ticked.values()
        super().__init__(widgets=[angles, self.axis, self.values, cone, *lengths, *steps, self.more, self.apply])
        self._filled = self._flags()

    def fill(self, request: Request) -> None:
        given = request.given
        for name, line in self.typed.items():
            line.value = str(given.get(name, "")).removesuffix(".0")
        for name, box in self.ticked.items():
            box.value = given.get(name, False)
        self.axis.value = request.reading.axis
        self.values.value = next((text for text, name in _VALUES.items() if given.get(name)), "counts")
        self.more.value = shlex.join(request.without(*_TYPED, *_TICKED, *_VALUES.values(), "axis").flags())
        self._filled = self._flags()

    @property
    def are_edited(self) -> bool:
        """Whether any has changed since they were filled."""
        return self._flags() != self._filled

    def request(self, path: Path) -> Request:
        return parsed(path, self._flags())

    def _flags(self) -> str:
        words = [f"{flag(name)}={text}" for name, line in self.typed.items() if (text := line.value.strip().strip('"'))]
        words += [flag(name) for name, box in self.ticked.items() if box.value]
        words += [flag(_VALUES[self.values.value])] * (self.values.value != "counts")
        words += [f"--axis={self.axis.value}"] * (self.axis.value != "vertical")
        return f"{shlex.join(words)} {self.more.value}"


def in_the_panels_words(message: str) -> str:
    """Return a message with each flag in it replaced by the control that stands for it."""
    labels = {name: label for name, (label, _) in _TYPED.items()} | _TICKED | _ELSEWHERE | {"axis": "axis"}
    labels |= {name: f"frames hold: {text}" for text, name in _VALUES.items()}

    def control(match: re.Match[str]) -> str:
        label = labels.get(match[1].replace("-", "_"))
        return f'"{label}"' if label else f'{match[0]} (in "{_MORE}")'

    return re.sub(r"(?<!\S)--([a-z][a-z-]*)", control, message)
