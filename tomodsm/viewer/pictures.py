"""What the canvas shows: captioned slices side by side, or one stack with its slider.

Layers are reused and hidden, and never removed. Removing some and adding others made Mesa crash as it next drew.
"""

from typing import Any, NamedTuple

import numpy as np

from tomodsm.axes import AnyShape, Image
from tomodsm.viewer.reader import Layer, limits_of

_CAPTIONS = "captions"
_MOST = 4  # Limit: pictures. napari fails if the number of points with a text changes.
_GAP = 0.04  # Limit: between pictures, as a share of the first one's width.


class Picture(NamedTuple):
    image: Image
    caption: str
    is_slice: bool = True  # Slices share their grey levels.


class Pictures:
    def __init__(self, viewer: Any) -> None:
        self._viewer = viewer
        self._stacks: dict[str, AnyShape] = {}  # A hidden stack's layer holds one frame, so that it has no slider.
        self._shown: list[tuple[str, tuple[int, ...]]] = []
        self._voxel, self._unit = 1.0, "pixel"
        viewer.canvas.overlays.scale_bar.visible = True

    def adopt(self, layer: Any) -> None:
        """Take charge of a stack's layer."""
        if layer.name not in self._stacks:
            self._stacks[layer.name] = layer.data
            layer.events.visible.connect(lambda _: self._fill(layer))

    def set_voxel(self, size: float, unit: str) -> None:
        """Layers share the scale bar, and so must share their unit."""
        self._voxel, self._unit, self._shown = size, unit, []
        for layer in self._viewer.layers:
            if layer.name in self._stacks or layer.metadata.get("is_picture"):
                layer.scale, layer.units = [size] * layer.ndim, [unit] * layer.ndim

    def show_stack(self, stacks: list[Layer]) -> None:
        """Show the last of these, at its middle."""
        layers = self._viewer.layers
        for data, options, _ in stacks:
            if (name := options["name"]) not in layers:
                self.adopt(self._viewer.add_image(data, name=name, rgb=False, visible=False, **self._scale(3),
                                                  contrast_limits=options["contrast_limits"]))  # fmt: skip
            layer, self._stacks[name] = layers[name], data
            layer.metadata, layer.scale = options["metadata"], options.get("scale", layer.scale)
            _set_limits(layer, options["contrast_limits"])
            self._fill(layer)
        self._show_only([name])
        self._viewer.dims.set_point(0, len(data) // 2 * layer.scale[0])
        self._shown = []
        self._fit_view()

    def show(self, pictures: dict[str, Picture]) -> None:
        """Show some pictures, by their layers' names. The grey levels stay as the user has set them."""
        layers, left, corners = self._viewer.layers, 0.0, []
        first_name, first = next(iter(pictures.items()))
        for name, (image, _, is_slice) in pictures.items():
            if name not in layers:
                self._viewer.add_image(image, name=name, rgb=False, metadata={"is_picture": True}, **self._scale(2))
            layers[name].data, layers[name].translate = image, (0, left * self._voxel)
            if not is_slice or (name == first_name and not self._shown):
                _set_limits(layers[name], limits_of(image))
            else:
                _set_limits(layers[name], layers[first_name].contrast_limits)
            corners.append((-_GAP * len(first.image), left + image.shape[1] / 2))
            left += image.shape[1] + _GAP * first.image.shape[1]
        self._caption(corners, [picture.caption for picture in pictures.values()])
        self._show_only([*pictures, _CAPTIONS])
        layout = [(name, picture.image.shape) for name, picture in pictures.items()]
        if layout != self._shown:
            self._fit_view()
        self._shown = layout

    def _caption(self, places: list[tuple[float, float]], texts: list[str]) -> None:
        layers, spare = self._viewer.layers, _MOST - len(texts)
        places, features = places + places[:1] * spare, {"caption": texts + [""] * spare}
        if _CAPTIONS not in layers:
            options = {
                "face_color": "transparent",
                "border_color": "transparent",
                "metadata": {"is_picture": True},
            } | self._scale(2)
            text = {"string": "{caption}", "color": "white", "size": 10, "anchor": "center"}
            self._viewer.add_points(places, name=_CAPTIONS, features=features, text=text, **options)
        layer = layers[_CAPTIONS]
        layer.data, layer.features = places, features
        layer.editable = False
        layers.move(layers.index(layer), len(layers))

    def _scale(self, axes: int) -> dict[str, Any]:
        return {"scale": [self._voxel] * axes, "units": [self._unit] * axes}

    def _fill(self, layer: Any) -> None:
        stack = self._stacks.get(layer.name, layer.data)
        is_visible = layer.visible
        with layer.events.visible.blocker():  # napari finds a layer's new extent only while that is visible.
            layer.visible = True
            layer.data = stack if is_visible else stack[:1]
            layer.visible = is_visible
        layer.events.set_data()  # The canvas last heard of the layer while it was visible.

    def _show_only(self, names: list[str]) -> None:
        layers = self._viewer.layers
        for layer in layers:
            if layer.visible != (layer.name in names):
                layer.visible = layer.name in names
            elif layer.name in self._stacks and not layer.visible and len(layer.data) > 1:
                self._fill(layer)
        layers.selection.active = layers[names[0]]

    def _fit_view(self) -> None:
        """napari's own would count the hidden layers."""
        corners = np.vstack([layer.extent.world[:, -2:] for layer in self._viewer.layers if layer.visible])
        self._viewer.reset_view(margin=0.1)
        whole = np.ptp(self._viewer.layers.extent.world[:, -2:], axis=0)
        canvas = np.array(self._viewer.canvas.size)
        self._viewer.scene.camera.center = (corners.min(axis=0) + corners.max(axis=0)) / 2
        self._viewer.scene.camera.zoom = 0.88 * float(
            (canvas / np.maximum(np.ptp(corners, axis=0), whole * 1e-6)).min()
        )


def _set_limits(layer: Any, limits: tuple[float, float]) -> None:
    low, high = limits
    layer.contrast_limits_range = low - (high - low), high + (high - low)
    layer.contrast_limits = low, high
