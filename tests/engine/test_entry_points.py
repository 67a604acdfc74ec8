"""The command, `reconstruct` and both hosts are one engine, and so give one volume."""

import contextlib
import dataclasses
import functools
import tempfile
from concurrent.futures import CancelledError
from pathlib import Path

import numpy as np
import pytest
import rays
import samples
from common import StopsAfter
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from scans import exchange, read_volume

import tomodsm
from tomodsm import ConeBeam, FanBeam, Settings, VectorBeam, reconstruct, tune
from tomodsm.operators import projector_for
from tomodsm.pipeline import Resources, Setup, load_sinograms, reconstruct_file

ROWS, COLUMNS, CENTER = 52, 40, 19.5
DISTANCES = {"source_origin": 150, "origin_detector": 150, "pixel_size": 2}
SETUPS = {
    "parallel": {},
    "fan": DISTANCES | {"as_given": True},  # By default, distances with whole frames mean a cone.
    "cone": DISTANCES | {"cone": True},
    "helix": DISTANCES | {"pitch": 10},
}
ARCS = {"dense": (360, 1.5), "sparse": (360, 11), "limited": (140, 4)}


@functools.cache
def counts_of(kind, arc):
    """Return (view, row, column) counts against a flat of 5000, and angles that single precision holds."""
    angles = np.radians(np.arange(0, *ARCS[arc])).astype(np.float32).astype(float)
    solid = np.vstack([samples.cylinder(0.4, 0.7), samples.LOPSIDED])
    if kind == "parallel":
        paths = samples.sinograms(solid, angles, COLUMNS, ROWS)
    elif kind == "helix":
        beam = VectorBeam.helix(ConeBeam(angles, **DISTANCES), 10)
        paths = rays.line_integrals(
            [rays.ball(0.4, (0, 0, 0), (14, 14, 60)), rays.ball(1, (5, 3, 2), 4)], beam, ROWS, COLUMNS
        )
    else:
        paths = samples.through_cone(solid, ConeBeam(angles, **DISTANCES), COLUMNS, ROWS, COLUMNS)
    return np.random.default_rng(0).poisson(5000 * np.exp(-paths.swapaxes(0, 1) / 40)).astype(np.uint16), angles


def in_astra(astra, data, beam, options, slices):
    tomodsm.register_astra()
    if isinstance(beam, FanBeam):
        rays = astra.create_proj_geom("fanflat", 2, COLUMNS, beam.angles, 150, 150)
        kind, voxels, data = astra.data2d, astra.create_vol_geom(COLUMNS, COLUMNS), data[ROWS // 2]
    elif isinstance(beam, VectorBeam):
        rays = astra.create_proj_geom("cone_vec", ROWS, COLUMNS, beam.vectors.copy())
        kind, voxels = astra.data3d, astra.create_vol_geom(COLUMNS, COLUMNS, slices)
    else:
        geometry = ("cone", 2, 2) if isinstance(beam, ConeBeam) else ("parallel3d", 1, 1)
        rays = astra.create_proj_geom(*geometry, ROWS, COLUMNS, beam.angles, *[150, 150] * isinstance(beam, ConeBeam))
        kind, voxels = astra.data3d, astra.create_vol_geom(COLUMNS, COLUMNS, ROWS)
    config = astra.astra_dict("DSM") | {"option": options}
    config |= {
        "ProjectionDataId": kind.create("-sino", rays, data),
        "ReconstructionDataId": kind.create("-vol", voxels),
    }
    astra.algorithm.run(astra.algorithm.create(config))
    result = kind.get(config["ReconstructionDataId"])
    return result if result.ndim == 2 else result[:, ::-1]


def assert_same(volume, expected, share):
    np.testing.assert_allclose(volume, expected, rtol=0, atol=share * np.abs(expected).max())


@pytest.fixture(autouse=True, scope="module")
def short_training():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("tomodsm.learning.training.STEPS", 20)
        yield


@pytest.mark.filterwarnings("ignore:support='hull'", "ignore:learning does not win", "ignore:volumetric has next to no")
@pytest.mark.parametrize("kind", SETUPS)
@settings(max_examples=8, phases=[Phase.generate])  # Shrinking would take an hour.
@given(
    arc=st.sampled_from(list(ARCS)),
    asked=st.builds(
        Settings,
        volumetric=st.booleans(),
        learn=st.sampled_from([False, False, True]),
        refine=st.sampled_from([0, 2]),
        support=st.sampled_from(["auto", "hull", "disc"]),
        sharpness=st.sampled_from([0, -1]),
        outliers=st.sampled_from(["auto", False]),
    ),
    backend=st.sampled_from(["native", "native", "tomopy", "astra"]),
    rows=st.builds(range, st.integers(0, 20), st.integers(21, ROWS), st.sampled_from([1, 1, 3, 17])),
    memory=st.sampled_from(["460MB", None]),
    workers=st.integers(1, 3),
    stop_after=st.integers(0, ROWS),
)
def test_one_volume_for_any_rows_memory_threads_and_resuming(
    tomopy, astra, kind, arc, asked, backend, rows, memory, workers, stop_after
):
    backend = "native" if kind in ("cone", "helix") else backend
    memory = "1100MB" if memory and asked.learn else memory
    counts, angles = counts_of(kind, arc)
    setup = Setup(**SETUPS[kind], center=CENTER, tilt=0, backend=backend, size=COLUMNS)
    with tempfile.TemporaryDirectory() as folder:
        scan = exchange(
            Path(folder, "scan.h5"), {"theta": {"units": "rad"}}, theta=angles, data_dark=None,
            data={"data": counts, "chunks": (1, ROWS, COLUMNS)}, data_white=np.full((1, ROWS, COLUMNS), 5000),
        )  # fmt: skip
        data, beam = load_sinograms(scan, setup=setup)
        rows = range(rows.start, min(rows.stop, projector_for(beam, (ROWS, COLUMNS)).numbered_rows), rows.step)
        setup = dataclasses.replace(setup, rows=f"{rows.start}:{rows.stop}:{rows.step}")
        command = functools.partial(reconstruct_file, scan, Path(folder, "out.h5"), setup=setup, settings=asked)
        with contextlib.suppress(CancelledError):
            command(resources=Resources(memory=memory, workers=workers), progress=StopsAfter(stop_after))
        result = command(resume=True)
        from_file = read_volume(result.output)

    # The command gives all slices one probe, which `tune` does for the others.
    tuned = tune(data, beam, shape=COLUMNS, settings=asked)
    assert result.settings == tuned
    expected = reconstruct(data, beam, shape=COLUMNS, settings=tuned, backend=backend, workers=workers)
    rounding = 0 if backend != "tomopy" else 1e-4  # gridrec takes two slices as one complex image.
    rounding = 1e-6 if kind == "helix" else rounding  # Rows are filtered in pairs, from the first that a slab needs.
    assert_same(from_file, expected[rows], rounding)
    if asked.joins_slices or kind in ("cone", "helix"):
        assert_same(reconstruct(data, beam, shape=COLUMNS, settings=asked, backend=backend), expected, rounding)
    options = tuned.as_options() | {"backend": backend}
    if kind == "parallel":
        in_tomopy = tomopy.recon(data, angles, CENTER, True, tomodsm.dsm, ncore=2, nchunk=7 * workers + 5, **options)
        assert_same(in_tomopy, expected, rounding)
    if kind != "fan" or not asked.joins_slices:  # ASTRA has a fan only in 2D, and its geometry in single precision.
        assert_same(
            in_astra(astra, data, beam, options, len(expected)),
            expected[ROWS // 2] if kind == "fan" else expected,
            1e-3,
        )
