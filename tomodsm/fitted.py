"""The constants that were fitted, and not derived. `benchmarks/fit.py` fits them, and prints them in this form."""

# One pass.
WINDOW_RISE = 0.15  # The share of a shadow, from each edge, over which rays come to count in its spectrum.
STREAK_LENGTH = 0.7  # The length over which streaks build up, over the root of the object's area.
GAMMA_SLOPE = 0.1  # How far gamma falls for each share of the half turn that is missing.

# Refinement: where the misfit's ramp levels off, and the weight of total variation.
DENSE_KNEE = 0.7  # Times the frequency up to which the views are dense.
CLEAR_KNEE = 0.25  # Times the frequency up to which the signal is above the noise.
NOISE_WEIGHT = 1.7  # Times the standard deviation of the noise that one step lets through.
ALIASING = 1.9  # The variance that sharp edges add to a ray, over the signal's power near Nyquist.
LEAST_WEIGHT = 0.004  # Times the object's density, as are the next two.
GAP_WEIGHT = 0.08  # For each share of the half turn that is missing.
STEP_WEIGHT = 0.2  # For each radian between views.
