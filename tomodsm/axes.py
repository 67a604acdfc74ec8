"""Names for arrays that say what their axes are. They are all NumPy arrays.

A view is what the detector reads at one angle. In these axes a row is a row of an image, unless it is a "detector row".
"""

from typing import Any

from numpy.typing import NDArray

Array = NDArray[Any]  # Only where a comment or the docstring gives the axes.

# What is measured.
Sinogram = Array  # (view, column)
Sinograms = Array  # (detector row, view, column). Unless the beam is a cone, each detector row gives one slice.
Projection = Array  # (detector row, column)
Projections = Array  # (view, detector row, column), as files have them.
Lines = Array  # (line, view, column): lines across the frames, whose mean is one plane's sinogram.
AtEnds = Array  # (side, view): at the detector's left end, and at its right.
Shifts = Array  # (view, 2): rows and columns.

# What is reconstructed.
Image = Array  # (row, column)
Mask = Array  # The same, of booleans.
Volume = Array  # (slice, row, column)

# Shapes in a slice's plane.
Points = Array  # (point, xy)
Polygon = Array  # (corner, xy): convex, and anticlockwise.
Edges = Array  # (edge, x0 y0 x1 y1), with the inside on the left.

# In space.
Spatial = Array  # (view, xyz), perhaps after further axes.
Matrix = Array  # As the name says.

# One axis.
PerView = Array
PerColumn = Array
PerFrequency = Array
Indices = Array  # Integers: views, rows or columns, as the name says.
Vector = Array  # Along whatever the name says.
Flat = Array  # An array of any shape, laid out in one line.

# No particular meaning.
Signals = Array  # (signal, sample): each is worked on by itself.
AnyShape = Array  # The function works on each element alike, or says what it does with the axes.
