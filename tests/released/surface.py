"""The public names, signatures and flags. `python surface.py` under a release prints what must be pinned for it."""

import contextlib
import inspect
import io
import json
import re

import tomodsm
from tomodsm import cli, examples, pipeline, preparation

PHANTOMS = ("image", "sinogram", "noisy", "error", "HEAD", "four_shapes", "grains", "texture", "BRACKET", "foam")
MODULES = {tomodsm: None, pipeline: None, preparation: None, examples: None, examples.phantoms: PHANTOMS}


def parameters(function):
    found = inspect.signature(function).parameters.values()
    return [[each.name, each.kind.name, _default(each.default)] for each in found]


def _default(value):
    return "required" if value is inspect.Parameter.empty else re.sub(r"\(.*", "()", repr(value))


def surface():
    found = {}
    for module, names in MODULES.items():
        for name in names or module.__all__:
            value, path = getattr(module, name), f"{module.__name__}.{name}"
            found[path] = (
                parameters(value) if callable(value) and value is not getattr(tomodsm, "DoubtWarning", None) else []
            )
            for method, function in inspect.getmembers(value, inspect.isroutine) if inspect.isclass(value) else []:
                if method in ("as_options", "add", "image", "laminography", "helix", "summary"):
                    found[f"{path}.{method}"] = parameters(function)
    flags = {}
    for command in ("recon", "info", "center", "demo", "view"):
        with contextlib.redirect_stdout(io.StringIO()) as out:
            cli.main([command, "--help"])
        text = out.getvalue()
        flags[command] = sorted(set(re.findall(r"(?<![\w-])--?[a-z][a-z-]*", text)))
    return {"names": found, "flags": flags}


if __name__ == "__main__":
    print(json.dumps(surface()))
