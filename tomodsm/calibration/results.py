"""What calibration finds: a few numbers and frames for the scan, and the evidence for each."""

import dataclasses
import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, NamedTuple

from tomodsm.preparation import steps
from tomodsm.preparation.response import Response
from tomodsm.preparation.scan import Scan

KINDS = "geometry", "drift", "rings", "scatter", "hardening", "metal"  # In the order in which they are found.


class Finding(NamedTuple):
    """One correction, and the evidence for it.

    Attributes
    ----------
    kind
        geometry, drift, rings, scatter, hardening or metal.
    size
        What was found, in words.
    before, after
        The misfit without the correction and with it. Each kind has its own measure, and some need none.
    is_proven
        False if the views are consistent either way, and it assumes that the commonest material is even.
    """

    kind: str
    size: str
    before: float | None = None
    after: float | None = None
    is_proven: bool = True

    def __str__(self) -> str:
        if self.before is None:
            return f"{self.kind}: {self.size}"
        measure = "misfit" if self.is_proven else "assumed; unevenness"
        return f"{self.kind}: {self.size} ({measure} {self.before:.2g} to {self.after:.2g})"


@dataclass(frozen=True, eq=False)
class Calibration:
    findings: tuple[Finding, ...] = ()
    drift: steps.BeamPatterns | None = None
    removes_stripes: bool = False
    wide_rings: steps.WideRings | None = None
    response: Response = dataclasses.field(default_factory=Response)
    metal: steps.MetalCorrection | None = None

    def has(self, kind: str) -> bool:
        return any(each.kind == kind for each in self.findings)

    def with_found(self, findings: Iterable[Finding], **changes: Any) -> "Calibration":
        return dataclasses.replace(self, findings=(*self.findings, *findings), **changes)

    def applied_to(self, scan: Scan) -> Scan:
        (views, rows, _), response = scan.layout.shape, self.response
        turned = scan.step(steps.Straightening)
        stripes = steps.Stripes(views, scan.layout.axis_column, turned.tilt if turned else 0.0)
        return scan.with_steps(
            self.drift,
            stripes if self.removes_stripes else None,
            self.wide_rings,
            steps.Scatter(response.scatter, rows) if response.scatter else None,
            steps.Hardening(response.hardening, response.hardening_range) if response.hardening else None,
            self.metal,
            steps.Gain(response.gain) if response.gain != 1 else None,
        )

    def as_record(self) -> dict[str, Any]:
        """Return all but the frames, as plain JSON."""
        response = {name: value for name, value in vars(self.response).items() if value != math.inf}
        return {
            "found": [each._asdict() for each in self.findings],
            "removes_stripes": self.removes_stripes,
            "response": {name: list(value) if isinstance(value, tuple) else value for name, value in response.items()},
        }

    @classmethod
    def from_record(cls, record: dict[str, Any]) -> "Calibration":
        numbers: dict[str, Any] = {
            name: tuple(value) if isinstance(value, list) else value for name, value in record["response"].items()
        }
        findings = tuple(Finding(**each) for each in record["found"])
        return cls(findings, removes_stripes=record["removes_stripes"], response=Response(**numbers))


def checked_kinds(name: str, kinds: Iterable[str] | str, allowed: tuple[str, ...] = KINDS) -> tuple[str, ...]:
    """Return kinds that were given in a list, or in one text with commas."""
    given = [str(each).strip().lower() for each in (kinds.split(",") if isinstance(kinds, str) else kinds)]
    if not given or not set(given) <= set(allowed):
        raise ValueError(f"{name} must be some of {','.join(allowed)}, got {kinds!r}")
    return tuple(kind for kind in allowed if kind in given)
