"""The constants that were fitted, and not derived. `benchmarks/fit.py` fits them, and prints them in this form.

`FIRST_CURVATURE` and `GAP_WEIGHT` lie where that fit is flat, and were set within that range from limited-angle scans.
`CLEAR_IN_A_BIN` and `COARSE_POWER` are above what it gives, 0.26 and 0.3, since measured textures gain from that.
`SPARED_PIXELS`, `SPARED_FOR_EDGES` and `ACROSS_SHARE` were each picked from a few trials.
"""

# One pass.
WINDOW_RISE = 0.15  # The share of a shadow, from each edge, over which rays come to count in its spectrum.
STREAK_LENGTH = 0.7  # The length over which streaks build up, over the root of the object's area.
GAMMA_SLOPE = 0.1  # How far gamma falls for each share of the half turn that is missing.

# The scale at which refinement, learning and the volumetric probe work.
CLEAR_IN_A_BIN = 0.34  # Cycles a bin up to which the signal may be above the noise, if the bins are wide.
SPARED_PIXELS = 0.3  # By so many the bins are narrower than that,
SPARED_FOR_EDGES = 0.8  # and by so many more in refinement and learning, which make edges sharper than that.

# Refinement: where the misfit's ramp levels off.
DENSE_KNEE = 0.7  # Times the frequency up to which the views are dense.
CLEAR_KNEE = 0.16  # Times the frequency up to which the signal is above the noise.
FIRST_CURVATURE = 0.7  # What the first step assumes, where an exact inversion has 1.

# The weight of total variation.
NOISE_WEIGHT = 0.97  # Times the standard deviation of the noise that one step lets through,
COARSE_POWER = 0.35  # and times this power of the size of the finest detail that shows above the noise.
ALIASING = 1.9  # The variance that sharp edges add to a ray, over the signal's power near Nyquist.
LEAST_WEIGHT = 0.003  # Times the object's density, as are the next two.
GAP_WEIGHT = 0.08  # For each share of the half turn that is missing.
STEP_WEIGHT = 0.14  # For each radian between views.
ACROSS_SHARE = 1.1  # How much of the smoothing the steps between slices take over.

# What keeps texture.
HUBER_THRESHOLD = 0.094  # Huber's threshold, times the standard deviation of the noise that one step lets through,
HUBER_POWER = 1.8  # and times this power of the size of the finest detail.
SHRINKAGE = 1.0  # Times the noise's variance, in Wiener shrinkage.
SOFTENING = 0.08  # The share of each neighbour in the pilot of that shrinkage.
SLOPE = 1.0  # Times the weight of total variation: the least slope round a voxel at which it is wholly the shrunk one.

# The prior over time. `benchmarks/series.py fit` fits these.
STILL_COUPLING = 7.0  # The weight of a step in time, against that of a frame's own data, where nothing changes.
NOTICED_CHANGE = 0.7  # Times the weight of total variation: the smoothed change at which that has fallen to a quarter.
CHANGE_BLUR = 1.3  # Voxels over which a change is smoothed.
SPARED_BY_TIME = 0.7  # The weight of total variation falls by this power of the noise that averaging leaves.
