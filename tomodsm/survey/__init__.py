"""Measure a sinogram, once: bad views, noise, zingers, air, outline and spectrum. Nothing here chooses a setting."""
