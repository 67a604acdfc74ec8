"""Tilt series in MRC files, with what IMOD, SerialEM and FEI's microscopes put in and beside them."""

import re
import struct
import warnings
from pathlib import Path
from typing import Any

import mrcfile
import numpy as np

from tomodsm.axes import PerView
from tomodsm.io.frames import Frames, MappedFrames
from tomodsm.io.scan_files import AngleList, ScanFiles, check_size
from tomodsm.io.stated import Stated
from tomodsm.io.text import lines_of

SUFFIXES = (".mrc", ".mrcs", ".st", ".ali")
_LISTS = (".tlt", ".rawtlt", ".mdoc")  # IMOD refines the second into the first.
_TILT_AXIS = re.compile(r"(tilt ?axis ?angle)\s*=\s*([-+]?\d{1,3}(?:[.,]\d+)?)", re.IGNORECASE)
# From the MRC2014 standard, and IMOD's description of its own fields.
HEADER_BYTES = 1024
_IMOD_FIELDS = "16xhh20xii"  # In `extra2`: two counts that describe the extended header, IMOD's stamp, and its flags.
_IMOD_STAMP = 1146047817
_SERIALEM_BYTES = 2, 6, 4, 2, 2, 4, 2, 4, 2, 4, 2  # That each of its flags adds to a frame's entry.
_FEI_REALS, _FEI_PIXEL = 32, 11  # In the entries of older FEI files; and which of them is the pixel size, in metres.


def open_file(path: Path) -> Frames:
    header = _header(path)
    shape = int(header.nz), int(header.ny), int(header.nx)
    try:
        dtype = mrcfile.utils.data_dtype_from_header(header)
    except ValueError:
        raise ValueError(f"{path} is not an MRC file that we can read: its mode is {header.mode}") from None
    if min(shape) < 0 or header.nsymbt < 0:
        raise ValueError(f"{path} is not an MRC file, or is damaged: its shape is {shape}")
    check_size(str(path), shape, dtype.itemsize)
    *_, stamp, flags = _imod_fields(header)
    # Before 2014, bytes had no sign. IMOD says whether its own have.
    if dtype == np.int8 and (not flags & 1 if stamp == _IMOD_STAMP else header.dmax > np.iinfo(np.int8).max):
        dtype = np.dtype(np.uint8)
    frames = MappedFrames(path, HEADER_BYTES + int(header.nsymbt), shape, dtype)
    frames.is_stack = shape[0] > 1
    return frames


def zero_count(path: Path, frames: Frames) -> int | None:
    """Return the stored value that stands for no counts, or None if the values are not counts.

    Signed integers often hold counts less half their type's range. But a series may also be levelled to a mean of 0.
    """
    count, rows, _ = frames.shape
    values = np.nan_to_num(frames.read(np.arange(0, rows, 1 + rows // 256), [count // 2]).astype(float))
    lowest = int(np.iinfo(frames.dtype).min) if frames.dtype.kind == "i" else None
    if frames.dtype == np.int8 and _imod_fields(_header(path))[2] == _IMOD_STAMP:
        return lowest
    if values.mean() > values.std() / 2 and np.quantile(values, 0.001) > -values.std() / 2:
        return 0
    return lowest if abs(values.mean()) > values.std() / 10 else None


def describe(scan: ScanFiles, path: Path, wants_angles: bool) -> None:
    """Add the pixel size and the angles that a scan's file gives, or the files beside it."""
    header = _header(path)
    beside = {each.name.lower(): each for each in path.parent.iterdir()}
    stems = dict.fromkeys([path.stem, path.name, re.sub(r"_(pre)?ali$", "", path.stem, flags=re.IGNORECASE)])
    lists = [beside[name] for suffix in _LISTS for stem in stems if (name := f"{stem}{suffix}".lower()) in beside]
    tilts, metres = _extended(path, header)
    sizes = {
        "the header": float(header.cella.x) / int(header.mx) if header.mx > 0 else 0,
        "the extended header": metres * 1e10,
    }
    for source, size in sizes.items():
        if 0 < size < np.inf and size != 1:  # Those stand for none.
            scan.stated.setdefault("pixel_size", Stated(float(f"{size:.6g}"), "angstrom", source))
    labels = header.label.tobytes().decode("latin-1")
    titles = [
        (f"the label of {path.name}", labels),
        *((each.name, "\n".join(lines_of(each))) for each in lists if is_mdoc(each)),
    ]
    _add_tilt_axis(scan, path, titles)
    # The header's angles stay with the frames if those are sorted, and an .mdoc's do not.
    scan.angle_files = [each for each in lists if not is_mdoc(each)][:1] or scan.angle_files
    is_usable = len(tilts) == scan.projections.shape[0] and np.isfinite(tilts).all() and np.ptp(tilts) > 0
    if wants_angles and is_usable and not scan.angle_files:
        scan.angles = AngleList(tilts, f"the extended header of {path.name}", "degrees")
    scan.angle_files = scan.angle_files or lists[:1]
    scan.other_files = scan.other_files or lists


def _add_tilt_axis(scan: ScanFiles, path: Path, titles: list[tuple[str, str]]) -> None:
    """`titles` are texts with their sources. SerialEM's angle is anticlockwise from y, which rises with the row."""
    for source, text in titles:
        if not (found := _TILT_AXIS.search(text)):
            continue
        if found[1].lower() == "tiltaxisangle":
            why = "Thermo's software may count it otherwise; --axis and --tilt give it"
        elif re.search(r"[._]ali$", path.stem.lower()) or path.suffix.lower() == ".ali":
            why = "an aligned stack is upright already"
        else:
            scan.tilt = Stated(0 - float(found[2].replace(",", ".")), "degrees", source)
            return
        scan.unused.append(f"the tilt axis's angle in {source} ({why})")
        return


def is_mdoc(path: Path) -> bool:
    return path.suffix.lower() == ".mdoc"


def read_mdoc(path: Path) -> AngleList:
    """Read SerialEM's notes: a section `[ZValue = frame]` for each frame, which has its `TiltAngle`."""
    tilts, frame = dict[int, float](), None
    for number, line in enumerate(lines_of(path), 1):
        if section := re.match(r"\W*\[\s*(\w+)\s*=\s*(\d*)", line):
            frame = int(section[2]) if section[1].lower() == "zvalue" and section[2] else None
        elif frame is not None and (found := re.match(r"\W*TiltAngle\s*=(.*)", line, re.IGNORECASE)):
            try:
                tilts[frame] = float(found[1].strip(' \t";,').replace(",", "."))
            except ValueError:
                raise ValueError(f"{path}, line {number}: expected an angle, got {line[:40]!r}; mend it") from None
    if not tilts or sorted(tilts) != list(range(len(tilts))):
        missing = min(set(range(len(tilts) + 1)) - set(tilts))
        raise ValueError(f"{path} has no TiltAngle for [ZValue = {missing}]; mend it, or give --angles")
    return AngleList(np.array([tilts[frame] for frame in sorted(tilts)]), str(path), "degrees")


def _extended(path: Path, header: Any) -> tuple[PerView, float]:
    """Return the tilt angles in the extended header, if it has them, and any pixel size in metres."""
    order, count = _byte_order(header), int(header.nz)
    integers, reals, *_ = _imod_fields(header)
    data = np.fromfile(path, np.uint8, int(header.nsymbt), offset=HEADER_BYTES)

    def column(kind: str, offset: int, entry: int) -> PerView:
        fits = offset + np.dtype(kind).itemsize <= entry and entry * count <= len(data)
        return np.ndarray(count, kind, data, offset, (entry,)).astype(float) if fits else np.zeros(1)

    if (kind := header.exttyp.item()) in (b"FEI1", b"FEI2") and len(data) >= 4:
        fields, entry = mrcfile.dtypes.get_ext_header_dtype(kind).fields, int(data[:4].view("<i4")[0])
        return column("<f8", fields["Alpha tilt"][1], entry), column("<f8", fields["Pixel size X"][1], entry)[0]
    # SerialEM gives an entry's bytes and its flags, where older files give the numbers of its integers and its reals.
    flagged = sum(size for bit, size in enumerate(_SERIALEM_BYTES) if reals >> bit & 1)
    if kind != b"AGAR" and 0 < integers == flagged:
        return column(f"{order}i2", 0, integers * (reals & 1)) / 100, 0
    entry = 4 * (integers + reals) * (integers >= 0)
    metres = column(f"{order}f4", 4 * _FEI_PIXEL, entry)[0] if (integers, reals) == (0, _FEI_REALS) else 0
    return column(f"{order}f4", 4 * abs(integers), entry), metres if metres < 1e-3 else 0


def _byte_order(header: Any) -> str:
    return ">" if header.dtype["mode"].str.startswith(">") else "<"


def _imod_fields(header: Any) -> tuple[int, ...]:
    return struct.unpack_from(_byte_order(header) + _IMOD_FIELDS, header.extra2.tobytes())


def _header(path: Path) -> Any:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # Older microscopes leave out the marks that the 2014 standard asks for.
            with mrcfile.open(path, permissive=True, header_only=True) as file:
                return file.header
    except (ValueError, OverflowError, MemoryError) as error:
        raise ValueError(f"{path} is not a readable MRC file, and may be cut short: {error}") from None
