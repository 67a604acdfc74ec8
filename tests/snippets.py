"""Run the manual's examples in Python."""

import numpy as np
from common import radii

from tomodsm.examples import phantoms

# What each one's `image` should be, from the names that it defines, and the error that is allowed.
TRUTHS = {
    "README.md 1": (lambda names: names["phantom"], 0.2),
    "hosts.md 1": (lambda names: names["phantom"], 0.3),
    "hosts.md 2": (lambda names: names["phantom"], 0.06),
    "hosts.md 3": (lambda names: 1.0 * (radii(64, 3) < 20), 0.16),
    "calibration.md 1": (lambda names: phantoms.image(phantoms.BRACKET, 128) / 50, 0.12),
    "cone.md 1": (lambda names: names["ball"], 0.16),
    "trajectories.md 1": (lambda names: names["ball"], 0.16),
    "trajectories.md 2": (lambda names: names["ball"], 0.1),
    "paper.md 1": (lambda names: 1.0 * (radii(128) < 50), 0.08),
    "preparation.md 1": (lambda names: phantoms.image(phantoms.grains(), 128) / 100, 0.2),
    "series.md 1": (lambda names: phantoms.image(phantoms.grains(), 96), 0.15),
    "settings.md 1": (lambda names: phantoms.image(phantoms.HEAD, 128), 0.25),
}


def need_hosts(code, request):
    for host in ("tomopy", "astra"):
        if f"import {host}" in code:
            request.getfixturevalue(host)


def check_snippet(name, code, request):
    need_hosts(code, request)
    exec(code, names := {})
    truth, most = TRUTHS[name]
    assert phantoms.error(names["image"], np.broadcast_to(truth(names), names["image"].shape)) < most
