from .alignment import find_shifts as find_shifts
from .binning import binned as binned
from .center.lean import find_axis as find_axis
from .counts import line_integrals as line_integrals
from .phase import retrieve_phase as retrieve_phase
from .rings import remove_rings as remove_rings
from .rounding import as_integers as as_integers
from .straightening import straightened as straightened
