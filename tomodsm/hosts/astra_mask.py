"""ASTRA's mask of the rays that count. Views and ends that it hides whole are left out, and other rays are made up."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from tomodsm import checks
from tomodsm.axes import AnyShape
from tomodsm.engine.plan import Plan
from tomodsm.engine.planning import narrowed, unpadded
from tomodsm.rows import InMemory, Rows, some_views
from tomodsm.survey.repair import repair


def masked(
    data: AnyShape, measured: AnyShape | None, aligned: Callable[[AnyShape], AnyShape], draft: Plan
) -> tuple[Rows, Plan]:
    """Return the rays that count, and their draft.

    The data and the mask are (view, column) or (row, view, column). `aligned` brings either into the draft's geometry.
    """
    if measured is None:
        return unpadded(aligned(data), draft)
    checks.finite("sinograms", np.where(measured, data, 0), checks.FIX_THE_LOGARITHM)
    filled = np.where(measured, data, np.float32(np.nan))
    repair(filled.reshape(-1, filled.shape[-1]))
    made_up = aligned((~measured).astype(np.float32)).reshape(-1, *data.shape[-2:]) > 0.5

    views, seen = (np.flatnonzero(~made_up.all(axis=axes)) for axes in ((0, 2), (0, 1)))
    draft = replace(draft, one_pass=draft.with_views(views).one_pass)
    columns, draft = narrowed(draft, range(seen[0], seen[-1] + 1))
    part = np.s_[..., columns.start : columns.stop]
    return some_views(InMemory(aligned(filled)[part], made_up[part]), views), draft
