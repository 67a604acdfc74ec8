"""What `tomodsm view` opens."""

import os
import sys
from typing import Any

from tomodsm.pipeline.request import Request


def open_window(request: Request) -> tuple[Any, Any]:
    """Return napari's viewer with the scan or the volume in it, and for a scan the panel."""
    try:
        import napari
        import qtpy  # noqa: F401  (It fails if there is no Qt.)
    except ImportError:
        raise ImportError('the viewer needs napari and Qt; in the checkout, run `pip install ".[viewer]"`') from None
    from tomodsm.viewer.reader import layers_of

    layers = layers_of(request)
    is_scan = "request" in layers[-1][1]["metadata"]
    if not is_scan and request.flags():
        raise ValueError(
            f"{request.path.name} is a finished volume, got {' '.join(request.flags())}; leave the flags out"
        )
    if sys.platform == "linux" and not {"DISPLAY", "WAYLAND_DISPLAY", "QT_QPA_PLATFORM"} & os.environ.keys():
        raise OSError(
            "the viewer needs a screen, and DISPLAY is not set; log in with `ssh -X`, or use `tomodsm center`"
        )
    viewer = napari.Viewer(title=f"tomodsm: {request.path.name}")
    for data, options, _ in layers:
        viewer.add_image(data, **options)
    viewer.canvas.overlays.scale_bar.visible = True
    return viewer, viewer.window.add_plugin_dock_widget("tomodsm")[1] if is_scan else None


def show(request: Request) -> None:
    """Return when the window is closed. Any work is then cancelled, and a run can be resumed."""
    _, panel = open_window(request)
    import napari

    backgrounds = [panel.trials, panel.runs] if panel else []
    napari.run()
    for background in backgrounds:
        background.cancel()
