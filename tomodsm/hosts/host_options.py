"""A host's dict of options: any setting, `settings` for a whole `Settings`, and `backend`."""

import ast
from collections.abc import Collection, Mapping
from typing import Any

from tomodsm import backends
from tomodsm.core.backprojector import Backend
from tomodsm.settings import DEFAULTS, Settings, changed
from tomodsm.watcher import warn

# Empirical: with fewer of our steps a script could lose to SIRT, and more gained under 2%.
_FEWEST_STEPS, _MOST_STEPS = 15, 50


def parse(options: Mapping[str, Any], own: Backend, iterations: int = 1) -> tuple[Settings, Backend]:
    """A script that asks for several `iterations` gets refinement, unless its options say how much."""
    changes = dict(options)
    backend = backends.named(changes.pop("backend", "auto"), auto=own)
    base = changes.pop("settings", DEFAULTS)
    settings = changed(_from_text(base) if isinstance(base, str) else base, changes)
    if iterations > 1 and "refine" not in changes and not settings.refine:
        settings = changed(settings, {"refine": min(max(iterations, _FEWEST_STEPS), _MOST_STEPS)})
    return settings, backend


def without_unused(options: Mapping[str, Any], of_filter: Collection[str], others: Collection[str]) -> dict[str, Any]:
    """Return the options but for those of the host's own algorithms. One warning names them, and what stands in."""
    if unused := [name for name in options if name in of_filter or name in others]:
        is_filter = any(name in of_filter for name in unused)
        reason = "its probe replaces the filter, and is" if is_filter else "its smoothing and its steps are"
        warn(
            f"DSM does not use {' or '.join(unused)}: {reason} chosen from the data; "
            "sharpness=1 gives more detail, and sharpness=-1 less noise"
        )
    return {name: value for name, value in options.items() if name not in unused}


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
