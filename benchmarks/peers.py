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


def astra_sirt(sinogram, angles, size=None):
    return _parallel("SIRT", sinogram, angles, size, {"MinConstraint": 0}, iterations=100)


def svmbir(sinogram, angles, sigma, cache):
    import svmbir

    image = svmbir.recon(sinogram[:, None], angles, sigma_y=sigma, verbose=0, svmbir_lib_path=cache)[0]
    return image.T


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
    down, right = np.fft.fftfreq(len(image))[:, None], np.fft.rfftfreq(len(image))
    return np.fft.irfft2(np.fft.rfft2(image) * np.exp(1j * np.pi * (right - down)), image.shape)
