"""A denoiser that is learnt from the scan itself: our extension, and not part of the paper's method.

Only `network`, `training` and `denoising` import PyTorch, and nothing imports them unless `learn` is set.
"""

import importlib.util


def require_torch() -> None:
    if importlib.util.find_spec("torch") is None:
        raise ImportError(
            "learn needs PyTorch; run `pip install torch`, or `pip install '.[learn]'` in tomodsm's checkout"
        )
