"""A host's dict of options: any setting, `settings` for a whole `Settings`, and `backend`."""

import ast
from collections.abc import Mapping
from typing import Any

from tomodsm import backends
from tomodsm.core.backprojector import Backend
from tomodsm.settings import DEFAULTS, Settings, changed


def parse(options: Mapping[str, Any], own: Backend) -> tuple[Settings, Backend]:
    changes = dict(options)
    backend = backends.named(changes.pop("backend", "auto"), auto=own)
    base = changes.pop("settings", DEFAULTS)
    return changed(_from_text(base) if isinstance(base, str) else base, changes), backend


def _from_text(text: str) -> Settings:
    """Read `str(settings)`, which is what ASTRA makes of the object."""
    try:
        pairs = [pair.split("=") for pair in text.split() if pair != "defaults"]
        fields = {name: ast.literal_eval(value) for name, value in pairs}
    except (ValueError, SyntaxError):
        raise ValueError(
            f"settings must be a Settings without a mask, got {text!r}; use settings.as_options() as the options"
        ) from None
    return changed(DEFAULTS, fields)
