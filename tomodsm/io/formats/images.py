"""Files of frames, in whichever format."""

from pathlib import Path

from tomodsm.io.formats import edf, fits, jpeg, mrc, png, tiff, zeiss
from tomodsm.io.frames import Frames, JoinedFrames

_FORMATS = {
    "TIFF": (tiff.SUFFIXES, tiff.open_file),
    "FITS": (fits.SUFFIXES, fits.FitsFrames),
    "MRC": (mrc.SUFFIXES, mrc.open_file),
    "PNG": (png.SUFFIXES, png.PngFrames),
    "JPEG": (jpeg.SUFFIXES, jpeg.JpegFrames),
    "EDF": (edf.SUFFIXES, edf.EdfFrames),
    "Zeiss": (zeiss.SUFFIXES, zeiss.open_file),
}
_BY_SUFFIX = {suffix: name for name, (suffixes, _) in _FORMATS.items() for suffix in suffixes}
NAMES = "TIFF, FITS, MRC, EDF, PNG, JPEG or Zeiss's"


def format_of(path: Path) -> str | None:
    """Hidden files have none: macOS leaves a `._` file beside each that it copies."""
    return None if path.name.startswith(".") or path.is_dir() else _BY_SUFFIX.get(path.suffix.lower())


def of_main_format(paths: list[Path]) -> list[Path]:
    """Return the files in the format that most have. Pictures of 8 bits count only if nothing else does."""
    by_format = {name: [path for path in paths if format_of(path) == name] for name in _FORMATS}
    pictures, photographs = by_format["PNG"], by_format.pop("JPEG")
    by_format["PNG"] = list(filter(png.is_deep, by_format["PNG"]))
    most = max(by_format, key=lambda name: len(by_format[name]))
    if most == "PNG":  # One that is damaged, or in another depth, must not drop out of its series in silence.
        folders = {(path.parent, path.stem.rstrip("0123456789")) for path in by_format[most]}
        return [path for path in pictures if (path.parent, path.stem.rstrip("0123456789")) in folders]
    return by_format[most] or max(pictures, photographs, key=len)


def open_files(files: list[Path]) -> Frames:
    """Return the frames of these files, in this order, as one stack."""
    parts = [_FORMATS[_BY_SUFFIX[path.suffix.lower()]][1](path) for path in files]
    if len(parts) == 1:
        return parts[0]
    return JoinedFrames(f"{files[0].parent} ({files[0].name} to {files[-1].name})", parts)
