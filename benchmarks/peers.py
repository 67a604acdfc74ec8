"""Other reconstructions, each set up to do its best, with our axis and orientation."""

import astra
import numpy as np

FILTERS = ("ram-lak", "shepp-logan", "cosine", "hamming", "hann", "parzen")


def run_astra(method, sinogram, beam, volume, options=None, iterations=1, projector="linear"):
    handle = astra.create_projector(projector, beam, volume)
    try:
        return astra.OpTomo(handle).reconstruct(method, sinogram, iterations, options)
    finally:
        astra.projector.delete(handle)


def _parallel(method, sinogram, angles, size, options, iterations=1):
    beam = astra.create_proj_geom("parallel", 1, sinogram.shape[1], angles)
    return run_astra(method, sinogram, beam, astra.create_vol_geom(size or sinogram.shape[1]), options, iterations)


def astra_fbp(sinogram, angles, window="ram-lak", size=None):
    return _parallel("FBP", sinogram, angles, size, {"FilterType": window})


def sirt_steps(sinogram, angles, counts):
    """Yield ASTRA's SIRT, with positivity, after each of these rising numbers of steps."""
    beam, volume = (
        astra.create_proj_geom("parallel", 1, sinogram.shape[1], angles),
        astra.create_vol_geom(sinogram.shape[1]),
    )
    config = astra.astra_dict("SIRT")
    config["ProjectorId"] = astra.create_projector("linear", beam, volume)
    config["ProjectionDataId"] = astra.data2d.create("-sino", beam, sinogram)
    config["ReconstructionDataId"] = astra.data2d.create("-vol", volume, 0)
    config["option"] = {"MinConstraint": 0}
    algorithm = astra.algorithm.create(config)
    for more in np.diff(counts, prepend=0):
        astra.algorithm.run(algorithm, int(more))
        yield astra.data2d.get(config["ReconstructionDataId"])


def svmbir(stack, angles, weights, sharpness, cache):
    """With its 3D prior. `stack` and `weights` are (slice, view, column)."""
    import svmbir

    options = {"weights": weights.swapaxes(0, 1), "sharpness": sharpness, "verbose": 0, "svmbir_lib_path": cache}
    return svmbir.recon(stack.swapaxes(0, 1), angles, **options).swapaxes(1, 2)


def gridrec(stack, angles, pad=1.0, cores=1, **options):
    import tomopy

    columns = stack.shape[2]
    margin = round(columns * (pad - 1) / 2)
    wide = np.pad(stack, ((0, 0), (0, 0), (margin, margin)), "edge") if margin else stack
    center = options.pop("center", (columns - 1) / 2) + margin
    return tomopy.recon(
        wide, angles, center, True, "gridrec", ncore=cores, num_gridx=columns, num_gridy=columns, **options
    )


def on_our_grid(image):
    """Move gridrec's even-sized image the half pixel by which it is off the middle, each way."""
    image = np.pad(image[1:-1, 1:-1], 1, "edge")  # At a power-of-two width its border is uninitialised memory.
    down, right = np.fft.fftfreq(len(image))[:, None], np.fft.rfftfreq(len(image))
    return np.fft.irfft2(np.fft.rfft2(image) * np.exp(1j * np.pi * (right - down)), image.shape)
