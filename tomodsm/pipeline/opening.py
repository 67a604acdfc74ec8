"""Open a scan's files, and settle what only its frames can tell: whether a tilt series is bright or dark field."""

from pathlib import Path

from tomodsm.io.formats import mrc
from tomodsm.io.frames import RescaledFrames
from tomodsm.io.reader import Opener
from tomodsm.io.scan_files import Reading, ScanFiles
from tomodsm.preparation.contrast import Contrast, contrast_of
from tomodsm.watcher import doubt, notice


def open_files(path: Path, reading: Reading, cone: bool = False, opener: Opener | None = None) -> ScanFiles:
    """For a `cone`, a scanner's header is sought. An `opener` may know the files already."""
    files = (opener or Opener())(path, reading, cone)
    if files.kind.startswith("MRC") and not files.logged:
        _as_counts_or_logged(files, reading.bright_field)
    elif reading.bright_field:
        raise ValueError(f"--bright-field is for an MRC tilt series, got {files.kind}; leave it out")
    return files


def _as_counts_or_logged(scan: ScanFiles, is_bright_field: bool) -> None:
    """Tell a tilt series' contrast, and make its frames either counts from zero or line integrals."""
    frames = scan.projections
    zero = mrc.zero_count(frames.files[0], frames)
    if not (scan.flats or scan.darks):
        degrees = scan.angles.values if scan.angles and len(scan.angles.values) == frames.shape[0] else None
        found = Contrast(False, "--bright-field says so") if is_bright_field else contrast_of(frames, degrees)
        if found.is_dark_field is None:
            scan.contrast = f"unclear, since {found.reason}"
            scan.problem = f"the contrast of {scan.path.name} is {scan.contrast}; add --bright-field, or --logged"
            return
        kind, other = (
            ("dark field, taken as --logged", "bright-field") if found.is_dark_field else ("bright field", "logged")
        )
        scan.contrast = f"{kind}, since {found.reason}"
        if not is_bright_field:
            say, caveat = (notice, "") if found.is_sure else (doubt, "that is unsure, and ")
            say(f"{scan.path.name} is {scan.contrast}; {caveat}--{other} says otherwise")
        scan.logged = found.is_dark_field or zero is None
        if found.is_dark_field:
            return
        if zero is None:
            scan.contrast += "; its values are not counts, so they are negated"
            scan.projections = RescaledFrames(frames, 0, -1)
    if zero and not scan.darks:  # Darks would take the same offset away.
        notice(f"{scan.path.name} is taken to hold counts less {-zero}")
        scan.projections = RescaledFrames(frames, zero)
        if scan.flats and scan.flats.dtype == frames.dtype:
            scan.flats = RescaledFrames(scan.flats, zero)
