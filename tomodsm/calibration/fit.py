"""Fit a `Response` to some sections, by Gauss-Newton steps. The data then tell which of its parts to keep.

Two things judge it, after Kachelriess et al. (2006) and Kyriakou et al. (2010):

    inconsistency   what no object could give. That is proof, but a round sample is consistent under any response
    unevenness      how far the commonest material is from flat, and the air from zero. That is an assumption

Each counts by its logarithm, which is the likelihood if the size of its noise is unknown.
"""

import copy
import math
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from tomodsm.axes import Array, Lines, Matrix, Vector
from tomodsm.calibration.evenness import unevenness
from tomodsm.calibration.sections import Section
from tomodsm.numerics import machine
from tomodsm.preparation.response import (
    IN_METAL,
    METAL_TERMS,
    SCATTER_WIDTHS,
    Response,
    polynomial,
    without_metal,
    without_scatter,
)

# The kind of each parameter, and its bounds. Hardening's are the polynomial's curvatures at both ends of its range.
_KINDS = np.array(["scatter"] * len(SCATTER_WIDTHS) + ["hardening"] * 2 + ["metal"] * METAL_TERMS)
_BOUNDS = np.array([(0, 0.3)] * len(SCATTER_WIDTHS) + [(0, 5)] * 2 + [(-6, 6)] * METAL_TERMS)
# Empirical:
_STEPS, _SETTLED = 12, 0.003  # At most; and the fall in cost at which they end.
_TRUSTED = np.where(_KINDS == "scatter", 0.025, np.inf)  # In one step. Behind metal, scatter is far from linear.
_EXACT, _EVEN = 1e-4, 2e-3  # The least inconsistency and unevenness that count. Sampling leaves so much.
_PRIOR = 0.1  # A parameter at its bound costs half of this. Like terms would else run away together.
_NUDGE = 1e-3  # Of a parameter, for its derivative.


@dataclass(frozen=True, eq=False)
class SliceEvidence:
    """A section's (line, view, column) rays."""

    section: Section
    paths: Lines
    blurs: Array | None  # The transmission under each of the scatter's widths.
    metal: Lines | None

    def corrected(self, response: Response) -> Lines:
        paths = self.paths
        if self.blurs is not None and any(response.scatter):
            light = np.einsum("w,wlvc->lvc", np.array(response.scatter, np.float32), self.blurs)
            paths = without_scatter(np.exp(-paths), light, response.scatter)
        if response.hardening:
            paths = polynomial(paths, response.hardening, response.hardening_range)
        if self.metal is not None and response.metal:
            paths = without_metal(paths, self.metal, response)[0]
        return paths


class Scores(NamedTuple):
    """Each is relative, and a geometric mean over the sections."""

    inconsistency: float
    unevenness: float

    @property
    def cost(self) -> float:
        return math.log(self.inconsistency * self.unevenness)


# Near some parameters x0, and with v = (1, x - x0), a score is sqrt(v' F v) / (l' v). This is F and l.
_Form = tuple[Matrix, Vector]


class Fit:
    def __init__(
        self,
        evidence: Sequence[SliceEvidence],
        start: Response,
        kinds: Collection[str],
        workers: int,
        evenness: bool = True,
    ) -> None:
        """`start` has the ranges, and any polynomial that the user gave. Without `evenness`, no image is made."""
        self._evidence, self._start, self._workers = evidence, start, workers
        self.parameters = np.zeros(len(_KINDS))
        self._has_images = evenness
        self.refit(kinds, evenness)

    def refit(self, kinds: Collection[str], evenness: bool = True) -> None:
        self.kinds, self._is_free = set(kinds), np.isin(_KINDS, list(kinds))
        self.parameters = self.parameters * self._is_free
        for _ in range(_STEPS):
            self._about = self.parameters
            self._forms = list(machine.threaded(self._linearised, self._evidence, self._workers))
            self.parameters = self.best(kinds, evenness, _TRUSTED)
            if self.scores(self._about).cost < self.scores(self.parameters).cost + _SETTLED:
                break

    def for_others(self, evidence: Sequence[SliceEvidence]) -> "Fit":
        """Return the fit as it is, but scored on some of its sections."""
        other = copy.copy(self)
        other._forms = [forms for forms, each in zip(self._forms, self._evidence, strict=True) if each in evidence]
        return other

    def best(self, kinds: Collection[str], evenness: bool = True, reach: Vector | float = math.inf) -> Vector:
        """Return the best parameters of some of the kinds that are being fitted, as far as the model is linear."""
        from scipy.optimize import minimize

        is_free = np.isin(_KINDS, list(kinds))
        is_free[-METAL_TERMS] = "metal" in self.kinds  # Taking the metal itself away is no correction.
        if not is_free.any():
            return np.zeros(len(_KINDS))

        def cost(free: Vector) -> tuple[float, Vector]:
            parameters = np.zeros(len(_KINDS))
            parameters[is_free] = free
            logs, gradients = self._logs(parameters)
            counted = slice(None) if evenness else slice(1)
            pull = _PRIOR * parameters / _BOUNDS[:, 1] ** 2
            return float(logs[counted].sum() + pull @ parameters / 2), (gradients[counted].sum(axis=0) + pull)[is_free]

        bounds = np.clip(np.column_stack([self._about - reach, self._about + reach]), _BOUNDS[:, :1], _BOUNDS[:, 1:])
        found = minimize(cost, self._about[is_free], jac=True, method="SLSQP", bounds=bounds[is_free], tol=1e-7)
        parameters = np.zeros(len(_KINDS))
        parameters[is_free] = found.x
        return parameters

    def scores(self, parameters: Vector) -> Scores:
        return Scores(*np.exp(self._logs(parameters)[0]).tolist())

    def by_chance(self) -> float:
        """Return the inconsistency that no correction can mend."""
        logs = []
        for each in self._evidence:
            views = each.section.parallel_views(each.paths)
            logs.append(math.log(math.hypot(each.section.by_chance(views) / each.section.mass(views), _EXACT)))
        return math.exp(np.mean(logs))

    def magnification(self) -> float:
        """Return by how much the corrected rays change, in percent, for each percent of the measured ones."""
        response = replace(self.response(self.parameters), metal=())
        plain, more = (
            sum(float(replace(each, paths=gain * each.paths).corrected(response).sum()) for each in self._evidence)
            for gain in (1, 1.01)
        )
        return 100 * (more / plain - 1)

    def response(self, parameters: Vector) -> Response:
        scatter, hardening, metal = (
            tuple(parameters[kind == _KINDS].tolist()) for kind in ("scatter", "hardening", "metal")
        )
        top, (first, last) = self._start.hardening_range, hardening
        fitted = (1.0, first / (2 * top), (last - first) / (6 * top**2)) if any(hardening) else self._start.hardening
        top = top if any(hardening) else math.inf
        starved = self._start.starved
        starved = float(polynomial(np.array(starved), fitted, top)) if fitted and starved < math.inf else starved
        return replace(
            self._start,
            hardening_range=top,
            starved=starved,
            scatter=scatter * any(scatter),
            hardening=fitted,
            metal=metal * ("metal" in self.kinds),
        )

    def _logs(self, parameters: Vector) -> tuple[Vector, Matrix]:
        """Return the logarithms of the two scores, and their (score, parameter) gradients."""
        point = np.append(1, (parameters - self._about)[self._is_free])
        logs, gradients = np.zeros(2), np.zeros((2, len(_KINDS)))
        for at, floor in enumerate((_EXACT, _EVEN)):
            pairs = [pair for forms in self._forms if (pair := forms[at])]
            for form, level in pairs:
                mean, pulled = float(level @ point), form @ point
                square = float(point @ pulled) / mean**2
                logs[at] += math.log(square + floor**2) / 2 / len(pairs)
                slope = (pulled / mean**2 - square * level / mean) / (square + floor**2)
                gradients[at, self._is_free] += slope[1:] / len(pairs)
        return logs, gradients

    def _linearised(self, evidence: SliceEvidence) -> tuple[_Form, _Form | None]:
        section = evidence.section
        here = evidence.corrected(self.response(self._about))
        nudged = self._about + _NUDGE * np.eye(len(_KINDS))[self._is_free]
        slopes = ((evidence.corrected(self.response(each)) - here) / np.float32(_NUDGE) for each in nudged)
        views = [section.parallel_views(each) for each in (here, *slopes)]
        misses = np.array(list(map(section.inconsistency, views)))
        metal = None if evidence.metal is None else section.parallel_views(evidence.metal)
        # A brighter metal would else pass for a more consistent scan.
        is_light = True if metal is None else metal <= IN_METAL * self._start.metal_range
        mass, uneven = np.array([section.mass(each * is_light) for each in views]), None
        if section.has_image and self._has_images:
            uneven = unevenness(
                np.array(list(map(section.image, views))), None if metal is None else section.image(metal)
            )
        return (misses @ misses.T, mass), uneven
