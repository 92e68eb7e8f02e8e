"""Choosing the weights of the products of inequalities. Nothing that is found here is trusted.

=============  ===================================================================
region.py      the inequalities about their centre, without the redundant ones
moments.py     a first-order method for the weights, and the ellipsoid they give
=============  ===================================================================
"""
