"""Recognising a problem that splits by coordinates."""

import numpy as np

from compat.arrays import Array
from compat.model import Norm, Problem, SubGaussian


def _is_monomial(M: Array) -> bool:
    """Whether no row and no column has two nonzero entries."""
    return all(np.count_nonzero(M, axis=axis).max() <= 1 for axis in (0, 1))


def is_diagonal(problem: Problem) -> bool:
    """Whether changing the sign of any one coordinate leaves the whole problem as it was.

    Averaging over those changes then makes any solution diagonal.
    """
    noise = problem.noise
    if (
        not isinstance(noise, SubGaussian)
        or noise.cov is not None
        or isinstance(problem.loss, Norm)
    ):
        return False
    matrices = [problem.A, problem.B]
    for node in problem.signal._walk():
        if node._kind in ("image", "preimage", "ellitope"):
            matrices.append(node.fields["factor" if node._kind == "ellitope" else "M"])
        elif node._kind not in ("ball", "box", "moved", "product", "intersection"):
            return False
        if node._kind == "intersection" and not node._symmetric:
            return False
    return all(map(_is_monomial, matrices))
