"""The claim of a fit: one-sided tests of the data, and confidence limits over what passes them.

============  ==============================================================================
claim.py      what is claimed, and the layout of its proof
streams.py    the random split of the data, as a function of the seed and the observation
gaussian.py   tests under Gaussian and sub-Gaussian noise, of a known or an unknown level
counts.py     tests of counts
version2.py   the tests in files of format version 2
verdict.py    the sum of the tests' failure probabilities, the limits, and ratios
============  ==============================================================================
"""
