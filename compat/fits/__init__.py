"""Confidence intervals from one measurement. `procedure.py` has the steps, which use these:

====================  ======================================================================
space.py              the problem, in the coordinates that `coordinates.py` finds
families.py           the classes that serve each family of noise
selection.py          which tests are made, and how they share ε
references.py         the signals near which the tests are to be good
aim.py                the weights of one test, for one such signal
thresholds.py         the threshold of each test, under each kind of noise
inequalities.py       what the tests say of the signal, given the data
confidence_limits.py  the proved limits that follow; `least_squares.py` has a closed form
likelihood.py         the signal that fits the data best; `goodness.py` says how well
best_point.py         the estimate, which smooths what `resolution.py` finds undetermined
large.py              what a large problem uses instead; its estimate is in `least_gauge.py`
====================  ======================================================================
"""

from compat.fits.fitting import fit, fit_each
from compat.fits.result import Fit
