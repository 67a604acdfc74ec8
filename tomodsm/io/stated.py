"""Lengths and energies as a file states them."""

from dataclasses import dataclass

# Each in mm or in keV.
_LENGTHS = {"m": 1e3, "cm": 10, "mm": 1, "um": 1e-3, "micron": 1e-3, "nm": 1e-6, "angstrom": 1e-7}
_ENERGIES = {"ev": 1e-3, "kev": 1, "mev": 1e3}
_PREFIXES = {"centi": "c", "milli": "m", "micro": "u", "nano": "n", "kilo": "k"}


@dataclass(frozen=True)
class Stated:
    value: float
    unit: str  # Empty if the file gives none.
    source: str
    is_at_sample: bool = False  # Whether a point source's magnification is taken out of this length.

    def __str__(self) -> str:
        return f"{self.value:g} {self.unit}".strip() + f": {self.source}"

    def converted(self, is_energy: bool) -> float | None:
        """Return it in keV or in mm, or None if its unit is missing or is another kind's."""
        unit = self.unit.lower().replace("\N{MICRO SIGN}", "u").replace("\N{GREEK SMALL LETTER MU}", "u").rstrip("s")
        for word, symbol in (("meter", "m"), ("metre", "m"), ("electronvolt", "ev"), ("electron_volt", "ev")):
            if unit.endswith(word):
                unit = _PREFIXES.get(prefix := unit.removesuffix(word), prefix) + symbol
        if self.unit.startswith("meV") or (unit == "mev" and self.unit.lower().startswith("milli")):  # Not MeV.
            return float(f"{self.value * 1e-6:.7g}") if is_energy else None
        factor = (_ENERGIES if is_energy else _LENGTHS).get(unit)
        return None if factor is None else float(f"{self.value * factor:.7g}")
