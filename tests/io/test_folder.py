import tempfile
from pathlib import Path

import numpy as np
import pytest
import tifffile
from hypothesis import assume, event, given, settings
from hypothesis import strategies as st
from PIL import Image
from scans import COUNTS, DARKS, FLATS, assert_reads, save_h5

from tomodsm.pipeline import Reading, describe

FIELDS = {"flat.tif": FLATS[0], "dark.tif": DARKS[0]}
HALF_TURN = {"angles": "0:180"}


def numbered(pattern, frames=COUNTS, first=0):
    return {pattern.format(index): frame for index, frame in enumerate(frames, first)}


def saved(folder, files, **options):
    for name, frames in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        tifffile.imwrite(folder / name, frames, photometric="minisblack", **options)
    return folder


SAMPLES = ["tomo", "flatworm", "white rock", "dark_chocolate", "ob", "DC-motor", "ref12", "Io", "flat_dark", "s1.5um"]
NAMES = [("flat", "dark"), ("ob", "dc"), ("io", "di"), ("refHST", "darkend"), ("OpenBeam", "DarkField"), ("x", "y")]
PLACES = ["{role}_", "{sample}_{role}_", "{role}_{sample}", "refs/{role}", "{role}/{sample}_", "{sample}/{role}-"]


@settings(max_examples=100)
@given(
    st.sampled_from(SAMPLES),
    st.sampled_from(["", "proj/", "{sample}/", "raw/flat_run/"]),
    st.sampled_from(NAMES),
    st.sampled_from(PLACES),
    st.sampled_from(["{}", "{:04d}"]),
    st.sampled_from([0, 1, 95]),
    st.sampled_from([None, "@", "_", "-file"]),
    st.lists(st.integers(2, 88), min_size=1, max_size=11, unique=True),
    st.sampled_from([1, 2]),
    st.booleans(),
)
def test_any_layout_gives_the_clean_scan_or_an_error(
    sample, where, names, place, digits, first, split, cuts, fields, snapshot
):
    assume(sample not in names)  # The very same name in the same folder is one series.
    stem = where.format(sample=sample) + sample
    parts = np.split(COUNTS, sorted(cuts))
    files = (
        {f"{stem}.tif": parts[0]} | numbered(f"{stem}{split}{digits}.tif", parts[1:], 1)
        if split
        else numbered(f"{stem}_{digits}.tif", first=first)
    )
    for role, frames in zip(names, (FLATS, DARKS), strict=True):
        # Numbers of their own, so that no file is written over another.
        files |= numbered(place.format(role=role, sample=sample) + digits + ".tif", frames[:fields], 500)
    files |= {f"{stem}_snapshot.tif": COUNTS[7]} if snapshot else {}
    with tempfile.TemporaryDirectory() as folder:
        try:
            assert_reads(saved(Path(folder), files), **HALF_TURN)
        except ValueError as error:
            event("refused")
            assert "--" in str(error)  # noqa: PT017  (It names the flag that settles it.)
            assert names[0] == "x" or sample in ("ob", "Io", "flat_dark", "dark_chocolate", "DC-motor")


@pytest.mark.parametrize(
    "files",
    [
        numbered("tomo_{}.tif") | numbered("refs/flat_{}.tif", FLATS) | numbered("refs/dark_{}.tif", DARKS),
        numbered("dark_chocolate_{}.tif") | {"dark_chocolate_flat.tif": FLATS, "dark_chocolate_dark.tif": DARKS},
        numbered("white_{}.tif") | numbered("ob_{}.tif", FLATS[:1].repeat(99, 0)) | {"dc.tif": DARKS},
        numbered("t_{}.tif") | {"flat_pre.tif": FLATS, "flat_post.tif": FLATS[0], "dark.tif": DARKS},
        {f"t_{2 * index / 4:g}deg.tif": frame for index, frame in enumerate(COUNTS) if index % 2}
        | {f"t_{index // 2}.25deg.tif": frame for index, frame in enumerate(COUNTS) if not index % 2}
        | FIELDS,
    ],
    ids=["refs", "a dark sample", "more flats than views", "before and after", "angles in names"],
)
def test_usual_layouts_are_read(tmp_path, files):
    assert_reads(saved(tmp_path, files), **HALF_TURN)


@pytest.mark.parametrize(
    ("others", "message", "flags"),
    [
        (FIELDS | numbered("b_{}.tif", COUNTS[:30]), "one series of projections", {"data": "s1_*.tif"}),
        (FIELDS | numbered("s2_{}.tif"), "several scans", {"data": "s1_*"}),
        ({"flat.tif": FLATS, "bg_1.tif": DARKS[0], "bg_2.tif": DARKS[1]}, "looks like darks", {"darks": "bg_*.tif"}),
        ({"dark.tif": FLATS, "ob.tif": DARKS}, "named as darks", {"flats": "dark.tif", "darks": "ob.tif"}),
    ],
)
def test_an_ambiguity_is_an_error_that_a_flag_settles(tmp_path, others, message, flags):
    saved(tmp_path, numbered("s1_{}.tif") | others)
    with pytest.raises(ValueError, match=f"{message}.* --{next(iter(flags))}"):
        describe(tmp_path)
    assert_reads(tmp_path, **HALF_TURN, **flags)


def test_two_whole_scans_are_not_joined(tmp_path):
    with pytest.raises(ValueError, match="seem to be two scans"):
        describe(saved(tmp_path, FIELDS | {"s.tif": COUNTS, "s_1.tif": COUNTS}))
    assert_reads(tmp_path, data="s.tif", **HALF_TURN)


def test_what_is_not_read_is_named(command, tmp_path):
    scan = saved(tmp_path / "scan", numbered("t_{}.tif") | FIELDS | {"snapshot.tif": COUNTS[3]})
    (scan / "notes.txt").write_text("a good day")
    (scan / "._angles.txt").write_bytes(bytes(80))
    Image.new("RGB", (9, 9)).save(scan / "photo.tif")
    np.savetxt(scan / "angles.txt", np.arange(0, 180, 2))
    for output in (scan / "rec_flat", tmp_path / "dark.tif"):
        _, out, err = command("recon", scan, "-o", output, "--center", 33)
    assert all(text in part for part in (out, err) for text in ("snapshot.tif", "notes.txt", "photo.tif", "rec_flat"))
    (tmp_path / "dark.tif").rename(scan / "dark_rec.tif")
    assert "unused       dark_rec.tif (a reconstruction)" in command("info", scan)[1]
    assert_reads(scan)


def test_a_split_stack_is_joined_from_its_first_file(tmp_path):
    saved(tmp_path, FIELDS | dict(zip(["s2.tif", "s2@0001.tif", "s2@0002.tif"], np.split(COUNTS, 3), strict=True)))
    assert_reads(tmp_path / "s2.tif", flats="flat.tif", darks="dark.tif", **HALF_TURN)


def test_an_ome_tiff_in_several_files(tmp_path):
    names = ["z.ome.tif", "a.ome.tif"]
    planes = "".join(
        f'<TiffData FirstZ="{45 * index}" PlaneCount="45"><UUID FileName="{name}">urn:uuid:{index}</UUID></TiffData>'
        for index, name in enumerate(names)
    )
    sizes = 'SizeZ="{}" SizeY="{}" SizeX="{}" SizeC="1" SizeT="1"'.format(*COUNTS.shape)
    image = f'<Image><Pixels DimensionOrder="XYZCT" Type="uint16" {sizes}>{planes}</Pixels></Image>'
    for index, (name, part) in enumerate(zip(names, np.split(COUNTS, 2), strict=True)):
        xml = f'<?xml version="1.0"?><OME xmlns="urn:ome" UUID="urn:uuid:{index}">{image}</OME>'
        saved(tmp_path, {name: part}, description=xml, metadata=None)
    assert_reads(saved(tmp_path, FIELDS), **HALF_TURN)
    assert_reads(tmp_path / "a.ome.tif", flats="flat.tif", darks="dark.tif", **HALF_TURN)
    (tmp_path / "z.ome.tif").unlink()
    with pytest.raises(FileNotFoundError, match="one is missing"):
        describe(tmp_path / "a.ome.tif")


KINDS = [{}, {"metadata": None}, {"imagej": True}, {"imagej": True, "truncate": True}, {"compression": "lzw"}]


@pytest.mark.parametrize("options", KINDS, ids=str)
def test_a_stack_is_read_whole_or_found_cut_short(tmp_path, options):
    assert_reads(saved(saved(tmp_path, FIELDS), {"t.tif": COUNTS}, **options), **HALF_TURN)
    whole = (tmp_path / "t.tif").read_bytes()
    for share in (0.01, 0.4, 0.77):
        (tmp_path / "t.tif").write_bytes(whole[: int(share * len(whole))])
        with pytest.raises(ValueError, match=r"t\.tif .*cut short"):
            describe(tmp_path)


def test_fields_in_files_of_their_own(tmp_path):
    scan = saved(tmp_path / "scan", numbered("t_{}.tif"))
    flats = save_h5(tmp_path / "beam.h5", {"entry/data": FLATS})
    both = save_h5(tmp_path / "both.h5", {"a": FLATS, "b": DARKS})
    assert_reads(scan, flats=str(flats), darks=f"{both}::b", **HALF_TURN)
    with pytest.raises(ValueError, match="--darks FILE::DATASET"):
        describe(scan, Reading(darks=str(both)))
