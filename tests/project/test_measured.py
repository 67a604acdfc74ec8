import re

import h5py
import numpy as np
import pytest
import tifffile
from scipy import ndimage
from scipy.ndimage import binary_erosion

import tomodsm
from tomodsm import dsm, pipeline, preparation
from tomodsm.examples.phantoms import error


@pytest.fixture(scope="module")
def tooth(measured):
    return measured.Tooth()


def test_the_tooth_through_tomopy_agrees_with_astras_fbp(tomopy, measured, tooth):
    with h5py.File(measured.TOOTH) as file:
        raw, flats, darks, theta = (file["exchange"][name][()] for name in ("data", "data_white", "data_dark", "theta"))
    projections = tomopy.minus_log(tomopy.normalize(raw, flats, darks))
    center = tomopy.find_center_vo(projections)
    image, reference = tomopy.recon(projections, np.radians(theta), center=center, algorithm=dsm)[0], tooth.fbp()
    inside = binary_erosion(reference > 0.003, iterations=2)
    assert image[inside].mean() == pytest.approx(reference[inside].mean(), rel=0.02)


def test_the_tooth_from_26_views(tooth):
    assert tooth.score(tooth.dsm(tooth.few)) < 0.45
    refined = tooth.dsm(tooth.few, refine=15)
    assert tooth.score(refined) < 0.35
    assert tooth.crack(refined)[0] > 0.5


def test_the_crack_is_as_clear_as_gridrecs(tooth):
    (depth, contrast_to_noise), gridrec = tooth.crack(tooth.dsm()), tooth.crack(tooth.gridrec())
    assert depth > 1  # It goes all the way down to air.
    assert contrast_to_noise > gridrec[1]


def test_the_fan_beam_challenge(measured, data_folder):
    htc = measured.Htc(data_folder)
    whole = htc.dsm("full")
    assert htc.score(whole) > 0.98
    assert htc.grey(whole) == pytest.approx(1, abs=0.03)
    assert htc.score(htc.dsm("limited")) > 0.9
    assert htc.score(htc.dsm("limited", refine=15, backend="native")) > 0.95


@pytest.mark.parametrize(("span", "least"), [(90, 0.9), (60, 0.85), (30, 0.8)])
def test_one_pass_on_the_fan_beam_scan_down_to_30_degrees(measured, data_folder, span, least):
    htc = measured.Htc(data_folder)
    assert htc.score(htc.arc(110, span)) > least


def test_the_neutron_scan_cut_to_an_offset_axis(measured, data_folder):
    whole, cut = measured.neutron(data_folder)
    assert error(cut, whole) < 0.1
    assert cut.mean() == pytest.approx(whole.mean(), rel=0.01)


def check_command(command, scan, flags, center, folder):
    status, out, err = command("recon", scan, "-o", folder / "found.tif", *flags)
    printed = re.search(r"center +(\S+)", out)[1]
    assert status == 0
    assert float(printed) == pytest.approx(center, abs=1)
    command("recon", scan, "-o", folder / "given.tif", "--center", printed, *flags)
    np.testing.assert_array_equal(tifffile.imread(folder / "given.tif"), tifffile.imread(folder / "found.tif"))
    return out + err


def test_the_tooth_in_one_command(command, measured, tmp_path):
    assert "2 x 640 x 640" in check_command(command, measured.TOOTH, [], measured.TOOTH_CENTER, tmp_path)


def test_the_neutron_sinogram_in_one_command(command, data_folder, tmp_path):
    assert "repaired  214" in check_command(
        command, data_folder / "neutron_360.tif", ["--angles", "0..360"], 244.7, tmp_path
    )


def test_the_tiff_stack_in_one_command(command, data_folder, tmp_path):
    assert "111 angles for 91 frames" in check_command(
        command, data_folder / "tiff_stack", ["--rows", "60:70"], 85.5, tmp_path
    )


def test_the_cone_scan_in_one_command(command, data_folder, tmp_path):
    flags = "--cone --axis horizontal --angles 0:-360 --source-origin 308.7 --origin-detector 149 --pixel-size 0.3703"
    _, out, err = command("recon", data_folder / "cone", "-o", tmp_path / "out.tif", *flags.split(), "--bin", 2)
    found = {name: float(re.search(rf"{name} +(\S+)", out)[1]) for name in ("center", "tilt")}
    assert found == {"center": pytest.approx(176.5, abs=0.5), "tilt": pytest.approx(-0.9, abs=0.15)}
    assert "unsure" not in err
    across = tifffile.imread(tmp_path / "out.tif")[100:140, 87].mean(axis=0)
    assert min(across[:87].max(), across[87:].max()) > 3 * across[60:115].mean() > 0  # A tube's two walls.


@pytest.mark.doubts
def test_calibration_flattens_the_helsinki_disc_and_finds_the_neutron_scans_stripes(measured, data_folder):
    htc = measured.Htc(data_folder)
    sinogram, beam = htc.full()
    image = tomodsm.reconstruct(
        preparation.calibrate(sinogram, beam)[0], beam, shape=512, voxel_size=measured.HTC_VOXEL
    )
    acrylic = ndimage.gaussian_filter(image, 2)[ndimage.binary_erosion(htc.truth, iterations=8)]
    assert acrylic.std() < 0.025 * acrylic.mean()

    reading, setup = pipeline.Reading(angles="0..360"), pipeline.Setup(center=measured.NEUTRON_CENTER, as_given=True)
    stack, beam = pipeline.load_sinograms(data_folder / "neutron_360.tif", reading, setup)
    assert preparation.calibrate(stack[0], beam, kinds="rings")[1][0].size.startswith("stripes of")
