"""What a user asks of a fit, beside the problem."""

from __future__ import annotations

import numbers
from typing import Any, NamedTuple, get_args

import numpy as np

from compat import arrays, labels
from compat.arrays import Array, Mask, frozen
from compat.errors import InputError
from compat.model import Problem
from compat.model.problem import checked_problem
from compat.proof.fit_certificate import Side


class Options(NamedTuple):
    """The arguments of `fit`. Its certificate records each of them under the same name."""

    seed: int = 0
    denominators: Array | None = None
    simultaneous: bool = True
    reference: Array | None = None
    side: Side = "both"
    test_model: bool = True


def checked_options(
    problem: Problem,
    seed: Any,
    ratio_to: Any,
    simultaneous: Any,
    reference: Any,
    side: Any,
    test_model: Any,
) -> Options:
    names, count = checked_problem(problem, designable=False).labels, problem.B.shape[0]
    if str(side) not in get_args(Side):
        raise InputError(f'side must be "both", "upper" or "lower", not {side!r:.60}')
    if not isinstance(seed, numbers.Integral) or seed < 0:
        seed = arrays.generator(seed).integers(np.iinfo(np.int64).max)
    if reference is not None:
        reference = labels.aligned_vectors(reference, "reference", names.unknowns)
        reference = problem.signal._flattened(reference, "reference")
        reference = arrays.vector(reference, "reference", problem.signal.dim)
    if ratio_to is not None:
        if np.ndim(ratio_to) == 2 and len(ratio_to) == count > 1:
            ratio_to = labels.aligned(ratio_to, "ratio_to", names.rows)
        ratio_to = problem._vectors(ratio_to, "ratio_to")[0]
        if len(ratio_to) not in (1, count) or not ratio_to.any(axis=1).all():
            raise InputError(
                f"ratio_to must be a nonzero vector, or one for each of the {count} rows of B, but "
                f"has {len(ratio_to)} rows, of which {ratio_to.any(axis=1).sum()} are nonzero"
            )
        ratio_to = frozen(np.array(np.broadcast_to(ratio_to, problem.B.shape)))
    return Options(int(seed), ratio_to, bool(simultaneous), reference, side, bool(test_model))


def wanted_limits(side: Side, count: int) -> Mask:
    """Whether the data are to give each upper limit, and then each lower one."""
    return np.repeat([side != "lower", side != "upper"], count)
