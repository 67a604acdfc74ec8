"""How soon the viewer's slice follows a slider, for 1500 views of 2048 columns.

xvfb-run -a python benchmarks/viewer.py
"""

import sys
import tempfile
from pathlib import Path

import numpy as np
from report import header, row, timed

import tomodsm
from tomodsm.examples import phantoms
from tomodsm.flags import parsed
from tomodsm.viewer.window import open_window

sys.path.append(str(Path(__file__).parents[1] / "scripts"))
from driving import settle

if __name__ == "__main__":
    angles = np.linspace(0, np.pi, 1500, endpoint=False)
    sinogram = phantoms.noisy(phantoms.sinogram(phantoms.HEAD, angles, 2048), "gaussian", 0.02).astype(np.float32)
    with tempfile.TemporaryDirectory() as folder:
        np.save(scan := Path(folder, "scan.npy"), np.repeat(sinogram[:, None], 16, axis=1))
        viewer, panel = open_window(parsed(scan, "--logged --angles 0:180"))
        settle(panel)
        header("slider", "seconds until the layer has its slice", "over `reconstruct` of that slice")
        for name, slider in {"centre": panel.controls.center, "sharpness": panel.controls.sharpness}.items():

            def move(slider=slider):
                slider.value += 0.1
                settle(panel)

            turns = [(timed(move)[0], timed(lambda: tomodsm.reconstruct(sinogram, angles))[0]) for _ in range(15)]
            moved, direct = np.median(turns, axis=0)
            row(name, moved, moved / direct)
        viewer.close()
