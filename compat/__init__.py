"""Linear inverse problems with guarantees.

Write the set that holds the signal as an expression, state a `Problem`, and `design` an estimate
whose risk bound comes with a proof, or `fit` one measurement with proved intervals.
"""

from importlib import import_module
from types import ModuleType

from compat.algebra import polar, rewrites, simplify
from compat.display import explain, plot, tree
from compat.errors import (
    CertificateError,
    CompatError,
    CompatWarning,
    FileError,
    FileFormatError,
    InputError,
    InputTypeError,
    LimitError,
    SolverError,
)
from compat.estimators import (
    ConicProgram,
    Diagnosis,
    Estimate,
    Fit,
    LinearEstimate,
    LowerBound,
    Simulation,
    aggregate,
    certify,
    conic_program,
    design,
    fit,
    fit_each,
    linear_estimate,
    load,
    lower_bound,
    simulate,
)
from compat.inclusion import is_subset
from compat.model import Discrete, Gaussian, MeasuredBackground, Norm, Poisson, Problem, SubGaussian
from compat.proof import Certificate, Cone
from compat.sets import (
    AbsoluteNormBall,
    AffineSubspace,
    Box,
    ConvexSequence,
    ConvexSet,
    CorrelationMatrices,
    DefinedSet,
    DensityMatrices,
    Ellipsoid,
    Ellitope,
    GroupBall,
    LpBall,
    Monotone,
    Nonnegative,
    NuclearBall,
    Polyhedron,
    Polytope,
    Simplex,
    Smooth,
    Spectrahedron,
    SpectralBall,
    Spectratope,
    TotalVariation,
    from_cvxpy,
    hermitian_to_real,
    hull,
    intersection,
    minkowski_sum,
    product,
    real_to_hermitian,
    sample,
)

__version__ = "0.1.0"

__all__ = [
    "AbsoluteNormBall",
    "AffineSubspace",
    "Box",
    "Certificate",
    "CertificateError",
    "CompatError",
    "CompatWarning",
    "Cone",
    "ConicProgram",
    "ConvexSequence",
    "ConvexSet",
    "CorrelationMatrices",
    "DefinedSet",
    "DensityMatrices",
    "Diagnosis",
    "Discrete",
    "Ellipsoid",
    "Ellitope",
    "Estimate",
    "FileError",
    "FileFormatError",
    "Fit",
    "Gaussian",
    "GroupBall",
    "InputError",
    "InputTypeError",
    "LimitError",
    "LinearEstimate",
    "LowerBound",
    "LpBall",
    "MeasuredBackground",
    "Monotone",
    "Nonnegative",
    "Norm",
    "NuclearBall",
    "Poisson",
    "Polyhedron",
    "Polytope",
    "Problem",
    "Simplex",
    "Simulation",
    "Smooth",
    "SolverError",
    "Spectrahedron",
    "SpectralBall",
    "Spectratope",
    "SubGaussian",
    "TotalVariation",
    "aggregate",
    "certify",
    "conic_program",
    "design",
    "explain",
    "fit",
    "fit_each",
    "from_cvxpy",
    "hermitian_to_real",
    "hull",
    "intersection",
    "is_subset",
    "linear_estimate",
    "load",
    "lower_bound",
    "minkowski_sum",
    "plot",
    "polar",
    "product",
    "real_to_hermitian",
    "rewrites",
    "sample",
    "simplify",
    "simulate",
    "tree",
]


def __getattr__(name: str) -> ModuleType:
    """Load `gallery`, or `formulas` and SymPy with it, when it is first used."""
    if name not in ("formulas", "gallery"):
        raise AttributeError(f"module 'compat' has no attribute {name!r}")
    return import_module(f"compat.{name}")
