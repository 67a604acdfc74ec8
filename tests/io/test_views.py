import re
import shlex

import numpy as np
import pytest
import tifffile
from hypothesis import given
from hypothesis import strategies as st
from scans import CENTER, COUNTS, DEGREES, FLATS, LOGGED, exchange, nxtomo, read_volume

from tomodsm.io.views import chosen_views
from tomodsm.pipeline import Reading, Setup, describe, load_sinograms


def assert_views(path, views, /, **reading):
    sinograms, beam = load_sinograms(path, Reading(**reading), Setup(center=CENTER))
    np.testing.assert_allclose(sinograms, LOGGED[views].swapaxes(0, 1), atol=1e-4)
    np.testing.assert_allclose(beam.angles, np.radians(DEGREES[views]), atol=1e-6)


@pytest.mark.parametrize("save", [exchange, nxtomo])
def test_views_are_counted_among_the_projections(tmp_path, save):
    wanted = sorted(set(range(10, 80, 2)) - {12, 20, 22, 40, 42})
    assert_views(save(tmp_path / "scan.h5"), wanted, views="10:80:2", skip_views="12, 20:24,40 to 42")


def test_angles_are_of_all_the_projections_or_of_just_those_chosen(tmp_path, caplog):
    path = exchange(tmp_path / "scan.h5", theta=None)
    assert_views(path, range(30, 60), views="30:60", angles="60:120:2")
    assert "spans" not in caplog.text
    assert_views(path, range(30, 60), views="30:60", angles="0:180")
    assert "spans all 90 projections" in caplog.text


def test_flats_keep_their_place_in_time(tmp_path):
    fading = np.linspace(1, 0.5, 181, dtype=np.float32)[:, None, None]
    others = {"exchange/data_white_pre": FLATS[:1] * fading[0], "exchange/data_white_post": FLATS[:1] * fading[-1]}
    data = FLATS[0] * fading[1::2] * np.exp(-LOGGED)
    assert_views(
        exchange(tmp_path / "a.h5", others=others, data=data, data_white=None, data_dark=None),
        range(60, 90),
        views="60:",
    )


@given(st.integers(0, 20), st.integers(30, 50), st.integers(1, 4), st.sets(st.integers(0, 49), min_size=1, max_size=2))
def test_any_choice_is_that_of_a_slice(first, stop, step, skipped):
    reading = Reading(views=f"{first}:{stop}:{step}", skip_views=",".join(map(str, skipped)))
    assert chosen_views(reading, 50).tolist() == sorted(set(range(first, stop, step)) - skipped)


@pytest.mark.parametrize(
    "reading",
    [{"views": text} for text in ("", "5", "0:91", "9:3", "0:9:0", "-5:")]
    + [{"skip_views": text} for text in ("", "90", "1;2", ":")],
    ids=str,
)
def test_a_senseless_choice_is_refused_by_name(tmp_path, reading):
    with pytest.raises(ValueError, match="--" + next(iter(reading)).replace("_", "-")):
        describe(exchange(tmp_path / "scan.h5"), Reading(**reading))


def test_a_notice_names_views_as_skip_views_takes_them(command, tmp_path):
    counts = COUNTS.copy()
    counts[50:52] = FLATS[0]
    flags = "recon", exchange(tmp_path / "scan.h5", data=counts), "--center", CENTER, "--views", "10:", "--quiet"
    listed = re.search(r"overexposed\), in .*?: (.*?);", command(*flags, "-o", tmp_path / "a.tif")[2])[1]
    assert listed == "50 to 51"
    assert "bad frames" not in command(*flags, "-o", tmp_path / "b.tif", "--skip-views", listed)[2]
    np.testing.assert_allclose(read_volume(tmp_path / "b.tif"), read_volume(tmp_path / "a.tif"), atol=1e-3)


@pytest.mark.parametrize(
    "names", [("pear_{:03d}", "pear_weak_{:03d}"), ("pear_{:03d}", "pear_{:03d}_weak"), ("it's [1] {}", "it's [1] b{}")]
)
def test_each_flag_that_an_error_offers_works(command, tmp_path, names):
    for name, dose in zip(names, (1, 10), strict=True):
        for index, frame in enumerate(COUNTS[: 90 - dose // 10]):
            tifffile.imwrite(tmp_path / f"{name.format(index)}.tif", frame // dose)
    status, _, err = command("info", tmp_path)
    words = shlex.split(err[err.index("--data") :])
    assert (status, "--darks" in err, words.count("--data")) == (1, False, 2)
    for pattern, views in zip(words[1::3], (90, 89), strict=True):
        assert f"{views} views" in command("info", tmp_path, "--data", pattern)[1]
