"""The claim of a fit: one-sided tests of the data, and confidence limits over what passes them.

================  ==========================================================================
claim.py          what is claimed, and the layout of its proof
streams.py        the random split of the data, as a function of the seed and the observation
gaussian.py       tests under Gaussian and sub-Gaussian noise, of a known or an unknown level
counts.py         tests of counts
moments.py        tests under any other law, from its log-moment function
version2.py       the tests in files of format version 2
shares.py         the sum of the tests' failure probabilities
least_squares.py  the limits of least squares, in closed form
verdict.py        the limits, ratios, and the whole
================  ==========================================================================
"""
