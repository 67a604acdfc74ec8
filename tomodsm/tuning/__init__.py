"""Turn a survey into a probe, a support and a weight of the prior. Nothing here reads a sinogram."""
