"""The column of the rotation axis, as one sinogram shows it."""
