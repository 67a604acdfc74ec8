"""Formats that we know and do not read, each with the way round."""

from collections.abc import Iterable
from pathlib import Path

_ADVICE = {
    (
        ".dcm",
        ".dicom",
        ".ima",
    ): "DICOM, which we do not read; if it holds projections, save them as TIFF with Fiji or pydicom",
    (".raw", ".bin", ".img"): (
        "raw values with no header, which we do not read; save them as .npy, as by "
        "numpy.save('scan.npy', numpy.fromfile(NAME, TYPE).reshape(VIEWS, ROWS, COLUMNS))"
    ),
    (".mat",): (
        "a MATLAB file, which we do not read; save the frames as .npy, as by "
        "numpy.save('scan.npy', scipy.io.loadmat(NAME)[VARIABLE]), with the views on the first axis"
    ),
    (".txm",): "a volume that Zeiss's software made; give the scan's .txrm file",
    (".pcr", ".vol", ".vgi"): "part of a volume that the scanner's software made; give the scan's .pca or .xtekct file",
    (".pcj", ".pcp"): "a table of a Phoenix scan; give its .pca file",
    (".edf.gz", ".edf.bz2"): "a compressed EDF file, which we do not read; unpack it",
}


def refuse_known(paths: Iterable[Path]) -> None:
    """Raise if any of these files is in such a format."""
    for path in paths:
        name = ".dcm" if _is_dicom(path) else path.name.lower()
        for suffixes, advice in _ADVICE.items():
            if name.endswith(suffixes):
                raise ValueError(f"{path} is {advice}")


def _is_dicom(path: Path) -> bool:
    """Such files often have no suffix."""
    if not path.is_file():
        return False
    with path.open("rb") as file:
        return file.read(132)[128:] == b"DICM"
