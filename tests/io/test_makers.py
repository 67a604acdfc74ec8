"""Zeiss's and Phoenix's scans, EDF frames, and formats that are refused by name."""

import gzip

import fabio
import numpy as np
import pytest
import rays
import scans
import tifffile
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from ole import zeiss
from PIL import Image
from scipy import ndimage

from tomodsm import ConeBeam, VectorBeam
from tomodsm.checks import TooLargeError
from tomodsm.io.angle_text import read_angles
from tomodsm.io.formats import images, mrc
from tomodsm.io.formats.scanners import read_header
from tomodsm.io.vector_text import read_vectors
from tomodsm.pipeline import Reading, Setup, describe, load_sinograms

COUNTS, FLAT = scans.COUNTS - 100, scans.FLATS[0] - 100
DEGREES, AIR, PLACED = np.arange(0, 360, 3.0), 40_000, Setup(center=23.5, tilt=0)
SOLID = [rays.ball(0.02, (2, 0, 0), (15, 12, 9)), rays.ball(0.05, (-5, 4, 2), 4)]
CONE = ConeBeam(np.radians(DEGREES), source_origin=100, origin_detector=100, pixel_size=2)
PATHS = rays.line_integrals(SOLID, VectorBeam.helix(CONE, 0), 32, 48).swapaxes(0, 1)  # (view, row, column)
JITTER = np.random.default_rng(0).integers(-3, 4, (len(DEGREES), 2))
PCA = (
    "[General]\nComment=C:\\Scans\\Zahnrad für Öl\n[CalibValue]\nNumberImages=18\n"
    "[Geometry]\nFDD=200.5\nFOD=100.25\nVoxelSizeX=0.05\ncx=23.5\ncy=15.5\n[CT]\nNumberImages=120\nRotationSector=360.0\n"
    f"[Image]\nDimX=48\nDimY=32\nFreeRay={AIR}\n[Detector]\nPixelsizeX=0.05\nBinning=1\n[VSensor]\nEnableTiles=3\nNumTiles=1\n"
)
MDOC = "[T = Tilt axis angle = 85.3, binning = 1]\n" + "".join(f"[ZValue = {z}]\nTiltAngle = {z}.5\n" for z in range(4))


def counted(moves=0 * JITTER):
    moved = [ndimage.shift(frame, move, order=0) for frame, move in zip(PATHS, moves, strict=True)]
    return np.round(AIR * np.exp(-np.array(moved))).astype(np.uint16)


def assert_is_the_cone(path, setup=PLACED, **reading):
    sinograms, beam = load_sinograms(path, Reading(**reading), setup)
    np.testing.assert_allclose(sinograms.swapaxes(0, 1)[: len(PATHS)], PATHS, atol=1e-3)
    np.testing.assert_allclose(beam.angles[: len(PATHS)], CONE.angles, atol=1e-6)
    return beam


def versa(path, moves=0 * JITTER, **changes):
    geometry = {"PixelSize": 50.0, "StoRADistance": [-5.0] * 120, "DtoRADistance": [5.0] * 120, "XrayGeometry": 1}
    stated = {f"ImageInfo__{name}": value for name, value in geometry.items()}
    return zeiss(path, counted(moves), 0 - DEGREES, np.full((32, 48), AIR), **stated | changes)


def phoenix(folder, moves=0 * JITTER, pca=PCA):
    for view, frame in enumerate([*counted(moves), counted(moves)[0]]):
        tifffile.imwrite(folder / f"gear{view + 1:05d}.tif", frame)
    (folder / "gear.pca").write_text(pca)
    return folder / "gear.pca"


def pcj(shifts, heights=0 * DEGREES):
    lines = [
        f"{at + 1}\t0.000\t{heights[at % 120]:.3f}\t100.250\t{10 + 3.0 * at}\t{shifts[at % 120]:.3f}"
        for at in range(121)
    ]
    return "[Info]\nVersion=1\n[Data]\n;ImgNr\tXS\tYS\tZS\tRS\tXD\n" + "\n".join(lines) + "\n"


# Zeiss.


@pytest.mark.parametrize("scattered", [False, True])
@pytest.mark.parametrize("rows", [3, 200], ids=["small streams", "large streams"])
@pytest.mark.parametrize("dtype", [np.uint16, np.float32])
def test_any_rows_of_a_zeiss_file(tmp_path, scattered, rows, dtype):
    frames = np.random.default_rng(0).integers(0, 60000, (103, rows, 50)).astype(dtype)
    found = images.open_files([zeiss(tmp_path / "scan.txrm", frames, np.arange(103), scattered=scattered)])
    some = np.unique([1, rows // 2, rows - 1])
    np.testing.assert_array_equal(found.read(some, [0, 99, 102]), frames[[0, 99, 102]][:, some])


def test_a_zeiss_scan_gives_its_geometry_and_its_reference(tmp_path):
    beam = assert_is_the_cone(versa(tmp_path / "scan.txrm"))
    assert (type(beam), beam.source_origin, beam.origin_detector, beam.pixel_size) == (ConeBeam, 5, 5, 0.1)


def test_several_references_serve_where_there_is_no_single_one(tmp_path):
    flats = {
        f"MultiReferenceData__Image{at + 1}": np.full((32, 48), AIR + more, "<u2").tobytes()
        for at, more in enumerate((-9, 9))
    }
    assert_is_the_cone(versa(tmp_path / "scan.txrm", ReferenceData__Image=None, **flats))


def test_distances_of_one_are_no_geometry(tmp_path):
    none = {f"ImageInfo__{part}toRADistance": [1.0] * 90 for part in "SD"}
    scans.assert_reads(
        path := zeiss(tmp_path / "a.txrm", COUNTS, scans.DEGREES, FLAT, ImageInfo__PixelSize=0.5, **none)
    )
    assert load_sinograms(path)[1].pixel_size == 0.0005


def test_zeiss_shifts_are_undone(tmp_path, caplog):
    assert_is_the_cone(
        versa(
            tmp_path / "a.txrm",
            JITTER,
            Alignment__Y_Shifts=-1.0 * JITTER[:, 0],
            Alignment__X_Shifts=-1.0 * JITTER[:, 1],
        )
    )
    assert "over 6 rows as stated, and over 6 columns as stated" in caplog.text


def test_an_xrm_is_a_flat_or_a_frame_of_a_folder(tmp_path):
    flat = zeiss(tmp_path / "ref.xrm", FLAT[None], [0])
    scans.assert_reads(zeiss(tmp_path / "scan.txrm", COUNTS, scans.DEGREES, FLAT / 2), flats=str(flat))
    (folder := tmp_path / "frames").mkdir()
    for at, degrees in enumerate(scans.DEGREES):
        zeiss(folder / f"chip_{at}.xrm", COUNTS[at : at + 1], [degrees])
    scans.assert_reads(folder, flats=str(flat))


def test_a_reference_of_another_exposure_is_scaled(tmp_path):
    times = {"ImageInfo__ExpTimes": [2.0] * 90, "ReferenceData__ExpTime": 0.5}
    scans.assert_reads(zeiss(tmp_path / "scan.txrm", COUNTS, scans.DEGREES, FLAT / 4, **times))


@pytest.mark.parametrize(
    ("changes", "error", "said"),
    [
        ({"ImageInfo__ImageWidth": 40_000}, TooLargeError, "the limit is"),
        ({"ImageInfo__NoOfImages": 10**9, "ImageInfo__ImagesTaken": None}, TooLargeError, "the limit is"),
        ({"ImageInfo__ImageWidth": 64}, ValueError, "cut short"),
        ({"ImageData2__Image107": None}, ValueError, "lacks ImageData2/Image107"),
        ({"ImageInfo__DataType": 3}, ValueError, "data type 3"),
        ({"ReferenceData__Image": b"1234"}, ValueError, "--flats"),
        ({"ImageInfo__StoRADistance": np.linspace(5, 6, 120)}, ValueError, "--vectors"),
    ],
)
def test_a_zeiss_file_that_cannot_serve(tmp_path, changes, error, said):
    with pytest.raises(error, match=said):
        load_sinograms(versa(tmp_path / "scan.txrm", **changes))


def test_the_measured_zeiss_files(data_folder):
    said = describe(data_folder / "zeiss/txrm_test_chip_tomo.txrm")
    assert "7 views x 256 rows x 256 columns" in said
    assert "from -45.018 to 44.9859" in said
    assert images.open_files([data_folder / "zeiss/test_chip00.xrm"]).shape == (1, 512, 512)


def test_zeiss_counts_without_flats_or_air_are_made_with_a_doubt(command, tmp_path):
    vignetted = (COUNTS * np.hanning(COUNTS.shape[2] + 8)[4:-4]).astype("u2")
    path = zeiss(tmp_path / "scan.txrm", vignetted, scans.DEGREES)
    status, _, said = command("recon", path, "-o", tmp_path / "out.tif")
    assert (status, "no air at the detector's edges" in said) == (0, True)
    assert command("recon", path, "-o", tmp_path / "strict.tif", "--strict")[0] != 0


# Phoenix.


@pytest.mark.doubts
def test_a_phoenix_scan_gives_its_geometry(tmp_path):
    phoenix(tmp_path)
    beam = assert_is_the_cone(tmp_path, Setup(center=23.5, tilt=0, cone=True))
    assert (beam.source_origin, beam.origin_detector, beam.pixel_size) == (100.25, 100.25, 0.1)
    assert "unused" not in describe(tmp_path)


@pytest.mark.parametrize(("sign", "said"), [(-1, "as stated"), (1, "with the other sign"), (0, "not at all")])
@pytest.mark.doubts
def test_the_frames_tell_how_the_detectors_shifts_are_meant(tmp_path, caplog, sign, said):
    header = phoenix(tmp_path, sign * JITTER * [0, 1])
    (tmp_path / "gear.pcj").write_text(pcj(0.1 * JITTER[:, 1]))
    assert_is_the_cone(header)
    assert f"over 6 columns {said}" in caplog.text
    assert "gear.pcj (not" not in describe(header)


@pytest.mark.parametrize(
    ("more", "said"),
    [
        ("[Helixscan]\nActive=1", "helix.*--pitch"),
        ("[Multiscan]\nActive=1", "Multiscan.*each part"),
        ("[Geometry]\nTilt=30", "laminography at 30.*--laminography"),
    ],
)
def test_other_kinds_of_phoenix_scan_are_refused_by_name(tmp_path, more, said):
    (path := tmp_path / "gear.pca").write_text(PCA + more)
    with pytest.raises(ValueError, match=said):
        describe(path)


def test_what_a_phoenix_scanner_has_applied_is_not_applied_again(tmp_path):
    header = phoenix(
        tmp_path, pca=PCA.replace("[Image]\n", "[DetectorShift]\nEnable=1\nAmplitude=5\n[Image]\nLeft=2\nRight=59\n")
    )
    (tmp_path / "gear.pcj").write_text(pcj(0.1 * JITTER[:, 1]))
    tifffile.imwrite(tmp_path / "gear_bright_120kV_1Det.tif", np.full((32, 58), 2 * AIR // 3, "u2"))
    tifffile.imwrite(tmp_path / "gear_Dark_333.tif", np.full((32, 58), 900, "u2"))
    assert_is_the_cone(header)
    assert "gear_Dark_333.tif (the scanner has applied it" in describe(header)


def test_a_phoenix_scan_that_is_cut_short_or_rises(tmp_path):
    header, table = phoenix(tmp_path), tmp_path / "gear.pcj"
    for text, said in [(pcj(0 * DEGREES)[:-12], "line 125"), (pcj(0 * DEGREES, DEGREES / 50), "moves along YS")]:
        table.write_text(text)
        with pytest.raises(ValueError, match=said):
            describe(header)
    header.write_text(PCA[: PCA.index("[CT]")])
    with pytest.raises(ValueError, match=r"\[CT\] NumberImages"):
        describe(header)
    header.write_bytes(b" " * 20_000_001)
    with pytest.raises(TooLargeError):
        describe(header)


SAVED = {
    "UTF-16": lambda text: text.encode("utf-16"),
    "a code page": lambda text: text.replace("\n", "\r\n").encode("cp1252"),
    "a mark and old line ends": lambda text: text.replace("\n", "\r").encode("utf-8-sig"),
    "capitals": lambda text: text.upper().encode(),
    "decimal commas": lambda text: text.replace(".", ",").encode(),
}


@pytest.mark.parametrize("way", SAVED)
def test_text_files_mean_the_same_however_they_were_saved(tmp_path, way):
    def read(saved):
        for name, text in {"gear.pca": PCA, "gear.pcj": pcj(0.1 * JITTER[:, 1]), "a.mdoc": MDOC}.items():
            (tmp_path / name).write_bytes(saved(text))
        header, tilts = read_header(tmp_path / "gear.pca"), mrc.read_mdoc(tmp_path / "a.mdoc")
        axis = describe(scans.tilt_series(tmp_path / "a.mrc", COUNTS[:4]), Reading(logged=True))
        return repr((header, header.listed.values.tolist(), header.shifts.values.tolist(), tilts, axis))

    assert read(SAVED[way]) == read(str.encode)


PARSERS = {
    "gear.pca": (PCA, read_header),
    "gear.pcj": (pcj(0.1 * JITTER[:, 1])[:400], lambda path: read_header(path.with_suffix(".pca"))),
    "a.mdoc": (MDOC, mrc.read_mdoc),
    "a.xtekct": (
        "SrcToObject=50\nSrcToDetector=200\nDetectorPixelSizeX=0.4\nProjections=4\nAngularStep=9\n",
        read_header,
    ),
    "angles.csv": ("frame;angle (deg)\n0;0,5\n1;1,5\n2;2,5\n", lambda path: read_angles(path, 3)),
    "vectors.txt": ("# srcX\n" + "1 0 0 0 0 0 0 1 0 0 0 1\n" * 3, read_vectors),
}
PIECES = [
    *'\n\t ,;=[]#"-.0\0',
    "",
    "nan",
    "inf",
    "1e999",
    "1e-999",
    "9" * 5000,
    "#REF!",
    "\u00b2",
    "\u0663",
    "[Data]\n",
    ";ImgNr RS\n",
]


@settings(max_examples=400, deadline=2000, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(
    st.sampled_from(list(PARSERS)),
    st.lists(st.tuples(st.floats(0, 1), st.integers(0, 6), st.sampled_from(PIECES)), min_size=1, max_size=5),
)
def test_spoilt_text_gives_only_our_own_errors(tmp_path, name, edits):
    text, parse = PARSERS[name]
    for where, length, piece in edits:
        text = text[: (at := int(where * len(text)))] + piece + text[at + length :]
    (tmp_path / "gear.pcj").unlink(missing_ok=True)
    (tmp_path / "gear.pca").write_text(PCA, "utf-8")
    (tmp_path / name).write_text(text, "utf-8")
    said = str(tmp_path)
    try:
        parse(tmp_path / name)
    except ValueError as error:
        said = str(error)
    assert str(tmp_path) in said


@pytest.mark.parametrize("heading", ["frame", "# Frame number", "image_no"])
def test_a_column_of_frame_numbers_is_not_angles(tmp_path, heading):
    (path := tmp_path / "angles.txt").write_text(f"{heading}\n" + "\n".join(map(str, range(90))))
    with pytest.raises(ValueError, match="which is no angle"):
        read_angles(path, 90)


@pytest.mark.parametrize("line", [1, 2, 3])
@pytest.mark.parametrize("error", ["#REF!", "#N/A", "#DIV/0!", "#WERT!", "#####"])
def test_a_spreadsheets_error_is_no_comment(tmp_path, line, error):
    rows = [f"{error if at == line else 1},0,0,0,0,0,0,1,0,0,0,1" for at in (1, 2, 3)]
    (path := tmp_path / "vectors.csv").write_text("\n".join(rows))
    with pytest.raises(ValueError, match=f"line {line}"):
        read_vectors(path)


# EDF and PNG.


def save_edf(path, frames):
    image = fabio.edfimage.EdfImage(data=frames[0])
    for frame in frames[1:]:
        image.append_frame(data=frame)
    image.write(str(path))
    return path


def test_edf_frames_in_a_folder_or_in_one_file(tmp_path):
    (folder := tmp_path / "scan").mkdir()
    for at in range(90):
        save_edf(folder / f"bone_{at:04d}.edf", scans.COUNTS[at : at + 1])
    flat, dark = (
        save_edf(folder / "refHST0000.edf", scans.FLATS[:1].astype("f4")),
        save_edf(folder / "dark.edf", scans.DARKS[:1]),
    )
    scans.assert_reads(folder, angles="0:180")
    scans.assert_reads(save_edf(tmp_path / "all.edf", scans.COUNTS), angles="0:180", flats=str(flat), darks=str(dark))


def test_an_esrf_folder_is_read_as_its_info_file_says(tmp_path):
    frames = {f"bone{at:04d}": frame for at, frame in enumerate([*scans.COUNTS, scans.COUNTS[45], scans.COUNTS[0]])}
    frames |= {f"ref{at:04d}_{view:04d}": scans.FLATS[0] for at in range(2) for view in (0, 90)}
    frames |= {
        "refHST0000": scans.FLATS[0].astype("i4"),
        "darkend0000": 700 * scans.DARKS[0].astype("u4"),
        "dark": scans.DARKS[0],
    }
    for name, frame in frames.items():
        save_edf(tmp_path / f"{name}.edf", frame[None])
    (tmp_path / "bone.info").write_text("ScanRange=              180\nTOMO_N=  90\nREF_ON= 90\nDARK_N= 700\n")
    scans.assert_reads(tmp_path)
    assert "the last 2 frames" in describe(tmp_path)


@pytest.mark.parametrize(
    "line", ["Sun Feb 10 00:22:04 2019   Projection:  {}  angle: {}   ", "Sun Feb 10 2019,Projection,{},angle: {},"]
)
def test_imats_log_gives_the_angles(tmp_path, line):
    for at, frame in enumerate(COUNTS):
        tifffile.imwrite(tmp_path / f"IMAT_Tomo_{at:03d}.tif", frame)
    tifffile.imwrite(tmp_path / "IMAT_Flat_000.tif", FLAT)
    lines = [line.format(*each) + "Monitor 3 before:  4577907" for each in enumerate(scans.DEGREES)]
    (tmp_path / "TomoIMAT00010675_log.txt").write_text(
        "\n".join([" TIME STAMP  IMAGE TYPE   IMAGE COUNTER", "", *lines])
    )
    scans.assert_reads(tmp_path)


def test_jpeg_frames_are_read_if_they_are_grey(tmp_path):
    grey = np.round(250 * np.exp(-scans.LOGGED)).astype("u1")
    for at, frame in enumerate(grey):
        Image.fromarray(frame).convert("RGB" if at % 2 else "L").save(tmp_path / f"view{at}.JPG", quality=100)
    found, _ = load_sinograms(tmp_path, Reading(angles="0:180"), Setup(center=scans.CENTER, as_given=True))
    np.testing.assert_allclose(found.swapaxes(0, 1), scans.LOGGED, atol=0.03)
    Image.new("RGB", grey.shape[:0:-1], "red").save(tmp_path / "view0.JPG")
    with pytest.raises(OSError, match="got a picture in colour"):
        load_sinograms(tmp_path, Reading(angles="0:180"))


def test_a_matlab_file_is_refused_though_it_is_hdf5(tmp_path):
    with pytest.raises(ValueError, match=r"a MATLAB file.*loadmat"):
        describe(scans.save_h5(tmp_path / "scan.mat", {"frames": scans.COUNTS.T}))


@pytest.mark.parametrize("name", ["gear_15\N{MICRO SIGN}m", "Zahnrad 2 mm\N{SUPERSCRIPT TWO}"])
def test_a_nikon_name_may_have_any_letter(tmp_path, name):
    for prefix in (name, "bolt"):
        for at, frame in enumerate(counted()[:: 1 if prefix == name else 6]):
            tifffile.imwrite(tmp_path / f"{prefix}_{at:04d}.tif", frame)
    header = f"Name={name}\nSrcToObject=5\nSrcToDetector=10\nDetectorPixelSizeX=0.1\nAngularStep=-3\nWhiteLevel={AIR}\n"
    (tmp_path / "gear.xtekct").write_bytes(header.encode("cp1252"))
    assert_is_the_cone(tmp_path / "gear.xtekct")


def edf_by_hand(path, data, **changes):
    keys = {
        "ByteOrder": "HighByteFirst",
        "DataType": "UnsignedShort",
        "Dim_1": 64,
        "Dim_2": 6,
        "Size": len(data),
    } | changes
    header = "{\n" + "".join(f"{key} = {value} ;\n" for key, value in keys.items())
    path.write_bytes(header.encode().ljust(510) + b"}\n" + data)
    return path


def test_edf_with_the_high_byte_first_or_past_the_limits(tmp_path):
    data = COUNTS[0].astype(">u2").tobytes()
    np.testing.assert_array_equal(next(iter(images.open_files([edf_by_hand(tmp_path / "a.edf", data)]))), COUNTS[0])
    with pytest.raises(TooLargeError):
        describe(edf_by_hand(tmp_path / "a.edf", data * 700, Dim_1=40_000))
    packed = edf_by_hand(tmp_path / "a.edf", gzip.compress(data), Compression="GZIP")
    np.testing.assert_array_equal(next(iter(images.open_files([packed]))), COUNTS[0])


@pytest.mark.parametrize("share", [0, 0.001, 0.02, 0.51, 0.98])
@pytest.mark.parametrize("name", ["scan.edf", "scan.txrm"])
def test_a_file_that_is_cut_short_says_so(tmp_path, name, share):
    path = save_edf(tmp_path / name, COUNTS) if name.endswith("edf") else versa(tmp_path / name)
    path.write_bytes(path.read_bytes()[: int(share * path.stat().st_size)])
    with pytest.raises(ValueError, match=f"{name}.* cut short"):
        describe(path)


def test_a_palette_of_greys_is_applied_and_one_of_colours_is_refused(tmp_path):
    picture = Image.fromarray(np.arange(12, dtype="u1").reshape(3, 4))
    picture.putpalette(np.repeat(200 - np.arange(12), 3).astype("u1").tobytes())
    picture.save(path := tmp_path / "a.png")
    np.testing.assert_array_equal(next(iter(images.open_files([path]))).ravel(), 200 - np.arange(12))
    picture.putpalette(bytes(range(36)))
    picture.save(path)
    with pytest.raises(ValueError, match="grey"):
        images.open_files([path])


@pytest.mark.parametrize(
    ("name", "said"),
    [("IM0001", "DICOM.*TIFF"), ("a.raw", "no header.*npy"), ("a.txm", "txrm"), ("a.edf.gz", "unpack")],
)
def test_a_known_format_is_refused_with_the_way_round(tmp_path, name, said):
    (tmp_path / name).write_bytes(bytes(128) + b"DICM" * ("." not in name))
    for path in (tmp_path, tmp_path / name):
        with pytest.raises(ValueError, match=said):
            describe(path)
