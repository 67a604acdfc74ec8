"""Folders as SkyScan's and Nikon's software leaves them."""

import shutil

import numpy as np
import pytest
import tifffile

from tomodsm.pipeline import Reading, Setup, describe, load_sinograms

VIEWS, AIR, PLACED = 40, 50_000, Setup(center=23.5, tilt=0, cone=True)
NIKON = (
    "[XTekCT]\nName=gear\nSrcToObject=50\nSrcToDetector=200\nDetectorPixelSizeX=0.4\n"
    f"Projections={VIEWS}\nAngularStep=9\nWhiteLevel={AIR}\n"
)


def rod(radius):
    return np.tile(0.08 * np.sqrt(np.maximum(radius**2 - (np.arange(48) - 23.5) ** 2, 0)), (8, 1))


def save_frames(folder, prefix, radius=12):
    for index in range(VIEWS):
        tifffile.imwrite(folder / f"{prefix}{index:08d}.tif", np.round(AIR * np.exp(-rod(radius))).astype("u2"))


def skyscan(folder, prefix, radius=12, more=""):
    save_frames(folder, prefix, radius)
    (path := folder / f"{prefix}.log").write_text(
        f"[Acquisition]\n{more}Filename Prefix={prefix}\nObject to Source (mm)=50\nCamera to Source (mm)=200\n"
        f"Image Pixel Size (um)=100\nReference Intensity={AIR}\nRotation Step (deg)=9\n"
    )
    return path


def assert_is(radius, path, **reading):
    np.testing.assert_allclose(load_sinograms(path, Reading(**reading), PLACED)[0][:, 5], rod(radius), atol=1e-3)


@pytest.mark.doubts
def test_a_connected_scan_is_made_only_part_by_part_and_takes_no_other_as_its_flat(tmp_path, caplog):
    for number, radius in enumerate([12, 4]):
        more = f"Number of connected scans=2\nCurrent scan number={number + 1}\n"
        skyscan(tmp_path, f"white_oak~0{number}", radius, more)
    shutil.copy(tmp_path / "white_oak~00.log", tmp_path / "white_oak.log")
    for whole in (tmp_path, tmp_path / "white_oak.log"):
        with pytest.raises(
            ValueError, match=r"only part 1 would be made; give each of white_oak~00.log to white_oak~01"
        ):
            load_sinograms(whole, setup=PLACED)
    assert_is(4, tmp_path / "white_oak~01.log")
    assert "part 2 of a connected scan" in caplog.text


@pytest.mark.doubts
def test_frames_that_the_scanner_did_not_flatten(tmp_path, caplog):
    header = skyscan(tmp_path, "twig", more="Flat Field Correction=OFF\nReference Intensity=20000\n")
    assert_is(12, header)
    assert "flat-field correction was off" in caplog.text


def test_a_table_of_drift_is_named(tmp_path):
    (tmp_path / "twig_TS.csv").write_text("CURVE, Y1, Y2\n0, 4, 0\n")
    assert "twig_TS.csv (the scanner's table of drift" in describe(skyscan(tmp_path, "twig"))


@pytest.mark.doubts
def test_skyscans_sense_is_called_unsure_if_the_views_cannot_show_it(tmp_path, caplog):
    assert_is(12, header := skyscan(tmp_path, "twig"), angles="0:360")
    assert "unsure" not in caplog.text
    assert_is(12, header)
    assert "which way the stage turned is unsure" in caplog.text


def test_a_nikon_folder_may_hold_the_headers_of_reconstructions_but_not_of_other_scans(tmp_path):
    save_frames(tmp_path, "gear_")
    for name in ("gear", "gear_01"):
        (tmp_path / f"{name}.xtekct").write_text(f"{NIKON}OutputName={name}\n")
    assert_is(12, tmp_path)
    assert "unused       gear_01.xtekct" in describe(tmp_path)
    (tmp_path / "gear_02.xtekct").write_text(NIKON.replace("SrcToObject=50", "SrcToObject=60"))
    with pytest.raises(ValueError, match="which differ"):
        assert_is(12, tmp_path)


@pytest.mark.parametrize(("offset", "row", "is_said"), [(0, None, False), (0.8, None, True), (0.8, 2, False)])
@pytest.mark.doubts
def test_nikons_offset_is_called_unsure_where_it_matters(tmp_path, caplog, offset, row, is_said):
    save_frames(tmp_path, "gear_")
    (tmp_path / "gear.xtekct").write_text(f"{NIKON}DetectorOffsetY={offset}\n")
    load_sinograms(tmp_path / "gear.xtekct", setup=Setup(center=23.5, tilt=0, center_row=row))
    assert ("try --center-row 5.5" in caplog.text) == is_said
