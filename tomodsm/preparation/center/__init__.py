"""The column of the rotation axis, from two independent conditions that every true sinogram meets."""
