"""Save a picture of the viewer, with plain FBP and refinement beside the slice.

xvfb-run -a -s "-screen 0 1500x950x24" python scripts/viewer_figure.py docs/images/viewer.png [SCAN FLAGS]

By default it shows TomoPy's tooth, from 46 views.
"""

import contextlib
import shutil
import sys
import tempfile
from pathlib import Path

from driving import settle

from tomodsm.flags import Request
from tomodsm.viewer.window import open_window


def save(picture, scan, flags):
    viewer, panel = open_window(Request.parsed(scan, flags))
    viewer.window.resize(1450, 760)
    settle(panel)
    panel.controls.fbp.value = True
    settle(panel)
    panel.controls.method.value = "refined"
    settle(panel)
    panel.buttons["Measure"].native.click()
    settle(panel)
    panel.output.line_edit.value = panel.output.value.name
    for box in (panel.command, panel.messages):  # The folder is only a temporary one.
        box.setPlainText(box.toPlainText().replace(f"{scan.parent}/", ""))
    viewer.screenshot(picture, canvas_only=False, flash=False)
    viewer.close()


if __name__ == "__main__":
    picture = Path(sys.argv[1]).absolute()
    if len(sys.argv) > 2:
        save(picture, Path(sys.argv[2]), " ".join(sys.argv[3:]))
    else:
        import tomopy

        with tempfile.TemporaryDirectory(prefix="scans-") as folder, contextlib.chdir(folder):
            save(
                picture,
                Path(shutil.copy(Path(tomopy.__file__).parent / "data" / "tooth.h5", folder)),
                "--views 0:181:4 --size 400",
            )
