"""The checker: it decides whether a proof establishes a risk bound, and trusts nothing else.

It calls no solver, imports nothing from the library but its exceptions, and has no tolerance:
every quantity is enclosed in an interval that accounts for rounding. Read it in this order.

============  ==============================================================================
intervals.py  arithmetic on arrays with error bounds
sparse.py     the same for sparse matrices, by their entries
matrices.py   semidefiniteness, and the one matrix inequality that the rules need
proofs.py     the keys of each kind of proof
tree.py       what each kind of node means, and how a proof is read
polars.py     the directions in which a standard cone is bounded
stated.py     the boxes that the nodes of a tree state, with no multipliers
support.py    upper bounds on linear forms over a set, and boxes around its variables
implied.py    what the operands of an intersection imply together
products.py   an ellipsoid from the products of all the inequalities of a tree
cones.py      upper bounds on quadratic forms: the calculus
norms.py      ℓρ balls around a set, and Ψ
laws.py       the closed table of the laws of noise
tails.py      tails of linear and quadratic forms in the noise
claim.py      what is claimed
joint.py      the tail of columns that are tested as one
central.py    the radius about a centre
affine.py     the folded normal tail of an affine estimate
lines.py      a claim about an unbounded set, as one about a bounded set
risk.py       the tails of single columns, the paper's two arguments, and the whole
ranges.py     upper bounds on linear functionals over a confidence set, which may be unbounded
frames.py     the coordinates in which those are proved
fits/         the claim of a fit: its tests, and its confidence limits
============  ==============================================================================
"""
