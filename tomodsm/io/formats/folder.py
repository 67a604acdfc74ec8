"""A scan in a folder of images. Every file gets a role, or is named as unused."""

import re
from collections.abc import Iterator
from pathlib import Path

from tomodsm.io.formats import images, imat, mrc, phoenix, roles, series, tiff, unread, zeiss
from tomodsm.io.formats.esrf import EsrfFolder
from tomodsm.io.formats.roles import Series
from tomodsm.io.frames import Frames, JoinedFrames, SwappedFrames
from tomodsm.io.output.volumes import RECORD_FILE
from tomodsm.io.scan_files import FIELDS, OtherFiles, Reading, ScanFiles

_DEPTH = 2  # Limit: folders below the scan's own.
_ANGLE_FILE = re.compile(
    r"(?!\.).*(?<![a-z])(angle|theta).*\.(txt|csv|dat)|.*(angles|thetas)\.(txt|csv|dat)|.*\.(raw)?tlt"
)
_MOST_NAMED = 5  # Limit: files that one line names.


def matches(path: Path, reading: Reading, cone: bool) -> bool:
    return path.is_dir()


def open_scan(folder: Path, reading: Reading, given: dict[str, Frames]) -> ScanFiles:
    """Find what `reading` does not give. `given` holds the flats and darks that it does."""
    reading.refuse_datasets(folder)
    taken = {path.resolve() for frames in given.values() for path in frames.files}
    unused: list[str] = []
    files = [path for path in _files_in(folder, folder, unused) if path.resolve() not in taken]
    applied, esrf = phoenix.applied_fields(files), EsrfFolder.among(files)
    unused += [f"{path.name} (the scanner has applied it to the frames already)" for path in applied]
    files = [path for path in files if path not in (*applied, *(esrf.reduced if esrf else ()))]
    if esrf and "darks" not in given and (darks := esrf.darks()):
        given = given | {"darks": darks}
    if esrf and esrf.summed_darks:
        unused += [f"{path.name} (--darks gives others)" for path in esrf.summed_darks if reading.darks]
        files = [path for path in files if path not in esrf.summed_darks]
    chosen = _chosen(folder, reading.data) if reading.data else []
    usable = [path for path in files if images.format_of(path) == images.format_of(chosen[0])] if chosen else files
    usable = images.of_main_format(usable)
    rest = sorted(set(usable) - set(chosen))
    candidates = list(_readable(series.grouped(rest), folder, unused))
    if not chosen and not candidates:
        unread.refuse_known(files)
        raise ValueError(f"{folder} must hold projections in {images.NAMES} files, and has none; give their own folder")
    projections = Series(images.open_files(chosen), folder) if chosen else roles.choose_projections(candidates, folder)
    if (first := projections.frames.files[0]).suffix.lower() == ".txrm":
        raise ValueError(f"{first.name} is a whole scan; give that file in place of its folder")
    beside = [path for each in candidates if each is not projections for path in each.frames.files]
    gap = series.check_numbers(projections.frames.files, bool(chosen), beside)
    if not chosen and not reading.sinogram_order:
        roles.check_continuous([Series(images.open_files([path]), folder) for path in projections.frames.files[:2]])

    others = [each for each in candidates if each is not projections]
    needs_fields = not reading.logged and not reading.sinogram_order
    found = {each: roles.role_of(each, projections) if not reading.logged else None for each in others}
    fields = dict(given)
    for role in FIELDS:
        parts = [each.frames for each in others if found[each] == role]
        if parts and role not in given:
            fields[role] = parts[0] if len(parts) == 1 else JoinedFrames(" and ".join(p.name for p in parts), parts)
    for each in others:
        if found[each] is None and not chosen and (needs_fields or each.is_plain):
            roles.check_unused(each, projections, [role for role in FIELDS if role not in fields and needs_fields])
        if found[each] is None or found[each] in given:
            reason = f"--{found[each]} gives others" if found[each] else "not among the projections, flats or darks"
            unused.append(OtherFiles.of(f"{each.pattern} ({reason})", len(each.frames.files)))

    lists = [path for path in files if path.parent == folder and _ANGLE_FILE.fullmatch(path.name.lower())]
    lists = lists or list(filter(imat.is_log, files))
    frames = SwappedFrames(projections.frames) if reading.sinogram_order else projections.frames
    kind = images.format_of(frames.files[0])
    scan = ScanFiles(folder, f"{kind} folder", frames, fields.get("flats"), fields.get("darks"), unused=unused)
    scan.angle_files, scan.gap = lists, gap
    scan.other_files = sorted(set(files) - {*usable, *chosen})
    if esrf:
        esrf.describe(scan, reading.angles is None and not lists)
    if kind == "MRC":
        mrc.describe(scan, frames.files[0], reading.angles is None)
    elif kind == "Zeiss":
        scan.angles = zeiss.angles_in(frames.files) if reading.angles is None and not lists else None
        scan.unused.append("the geometry in the frames' headers (only that of a .txrm file is read; flags give it)")
    return scan


def describe_others(scan: ScanFiles) -> list[str]:
    """Return a line for the files that are no images, and that nothing reads."""
    used = {path.resolve() for path in scan.files}
    names = [
        str(path.relative_to(scan.path if scan.path.is_dir() else scan.path.parent))
        for path in scan.other_files
        if path.resolve() not in used
    ]
    more = f" and {len(names) - _MOST_NAMED} more" if len(names) > _MOST_NAMED else ""
    line = f"{', '.join(names[:_MOST_NAMED])}{more} (not frames of this scan, nor its angles)"
    return [OtherFiles.of(line, len(names))] if names else []


def _files_in(folder: Path, top: Path, unused: list[str]) -> Iterator[Path]:
    for path in sorted(folder.iterdir()):
        name = path.relative_to(top)
        if path.name.startswith("."):
            continue
        if not path.is_dir():
            yield path
        elif path.suffix in (".partial", ".zarr") or (path / RECORD_FILE).exists():
            unused.append(OtherFiles.of(f"{name} (a reconstruction)"))
        elif len(name.parts) > _DEPTH:
            unused.append(OtherFiles.of(f"{name} (a folder too far down)"))
        else:
            yield from _files_in(path, top, unused)


def _chosen(folder: Path, pattern: str) -> list[Path]:
    named = series.matching(pattern, folder, Path())
    files = images.of_main_format([file for path in named for file in (path.iterdir() if path.is_dir() else [path])])
    found = series.grouped([path for path in files if path.is_relative_to(folder)])
    # A plain pattern, such as scan_*.tif, stands for the series in which each * is a number.
    found = [each for each in found if re.sub(r"\d+", "*", each[-1].name) == Path(pattern).name] or found
    if len(found) != 1:
        raise ValueError(f"--data must match one series of images in {folder}, got {len(found)} for {pattern!r}")
    return found[0]


def _readable(groups: list[list[Path]], folder: Path, unused: list[str]) -> Iterator[Series]:
    """Yield the series, but for our own volumes, and lone pictures such as a photograph of the sample."""
    for files in groups:
        is_tiff = images.format_of(files[0]) == "TIFF"
        if is_tiff and tiff.is_our_volume(files[0]):
            unused += [OtherFiles.of(f"{path.relative_to(folder)} (a reconstruction)") for path in files]
        elif is_tiff and len(files) == 1 and len(groups) > 1 and tiff.is_in_colour(files[0]):
            unused.append(OtherFiles.of(f"{files[0].relative_to(folder)} (a colour picture)"))
        else:
            yield Series(images.open_files(files), folder)
