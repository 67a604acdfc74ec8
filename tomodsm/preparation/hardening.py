"""Beam hardening: a laboratory source's soft rays are absorbed first, so thick paths read too low."""

import numpy as np
from numpy.typing import ArrayLike

from tomodsm import checks
from tomodsm.axes import AnyShape
from tomodsm.preparation.response import polynomial

_MOST_TERMS = 6  # Limit: of the polynomial.


def linearised(line_integrals: ArrayLike, coefficients: ArrayLike) -> AnyShape:
    """Return `c1 p + c2 p^2 + ...` of line integrals `p` of any shape, as float32.

    >>> linearised([0, 1, 2], [1, 0.25])
    array([0.  , 1.25, 3.  ], dtype=float32)
    """
    values = checks.array("line_integrals", line_integrals, "1D, 2D or 3D", (1, 2, 3))
    checks.finite("line_integrals", values)
    result = polynomial(values.astype(np.float32), checked_coefficients("coefficients", coefficients))
    checks.finite("the polynomial", result, "use smaller coefficients")
    return result


def checked_coefficients(name: str, coefficients: ArrayLike) -> tuple[float, ...]:
    values = np.atleast_1d(np.asarray(coefficients, float))
    if values.ndim > 1 or not 0 < len(values) <= _MOST_TERMS or not np.isfinite(values).all() or values[0] <= 0:
        raise ValueError(
            f"{name} must be up to {_MOST_TERMS} numbers, for p, p squared and so on, of which the first is above 0, "
            f"got {values.tolist()}; 1,0.1 is a mild correction"
        )
    return tuple(values.tolist())
