"""Linear inverse problems with guarantees.

Write the set that holds the signal as an expression, state a `Problem`, and `design` an estimate
whose risk bound comes with a proof, or `fit` one measurement with proved intervals.
"""

from importlib import import_module
from types import ModuleType
from typing import TYPE_CHECKING

from compat.algebra import polar as polar, rewrites as rewrites, simplify as simplify
from compat.display import explain as explain, plot as plot, tree as tree
from compat.errors import (
    CertificateError as CertificateError,
    CompatError as CompatError,
    CompatWarning as CompatWarning,
    FileError as FileError,
    FileFormatError as FileFormatError,
    InputError as InputError,
    InputTypeError as InputTypeError,
    LimitError as LimitError,
    SolverError as SolverError,
)
from compat.estimators import (
    Allocation as Allocation,
    ConicProgram as ConicProgram,
    Diagnosis as Diagnosis,
    Estimate as Estimate,
    LinearEstimate as LinearEstimate,
    LowerBound as LowerBound,
    Simulation as Simulation,
    aggregate as aggregate,
    allocate as allocate,
    certify as certify,
    conic_program as conic_program,
    design as design,
    linear_estimate as linear_estimate,
    lower_bound as lower_bound,
    simulate as simulate,
)
from compat.fits import Fit as Fit, fit as fit, fit_each as fit_each
from compat.inclusion import is_subset as is_subset
from compat.loading import load as load
from compat.model import (
    Bounded as Bounded,
    Discrete as Discrete,
    Gaussian as Gaussian,
    Laplace as Laplace,
    MeasuredBackground as MeasuredBackground,
    Norm as Norm,
    Poisson as Poisson,
    Problem as Problem,
    SubGaussian as SubGaussian,
    region_means as region_means,
)
from compat.proof import Certificate as Certificate, Cone as Cone
from compat.sets import (
    AbsoluteNormBall as AbsoluteNormBall,
    AffineSubspace as AffineSubspace,
    Box as Box,
    ConvexSequence as ConvexSequence,
    ConvexSet as ConvexSet,
    CorrelationMatrices as CorrelationMatrices,
    DefinedSet as DefinedSet,
    DensityMatrices as DensityMatrices,
    Ellipsoid as Ellipsoid,
    Ellitope as Ellitope,
    GroupBall as GroupBall,
    LpBall as LpBall,
    Monotone as Monotone,
    Nonnegative as Nonnegative,
    NuclearBall as NuclearBall,
    Polyhedron as Polyhedron,
    Polytope as Polytope,
    Simplex as Simplex,
    Smooth as Smooth,
    Spectrahedron as Spectrahedron,
    SpectralBall as SpectralBall,
    Spectratope as Spectratope,
    TotalVariation as TotalVariation,
    from_cvxpy as from_cvxpy,
    hermitian_to_real as hermitian_to_real,
    hull as hull,
    intersection as intersection,
    minkowski_sum as minkowski_sum,
    product as product,
    real_to_hermitian as real_to_hermitian,
    sample as sample,
)

__version__ = "0.2.0"

# The imports above are the one list of public names. Type checkers cannot read a computed
# `__all__`, and take "name as name" for an export.
if not TYPE_CHECKING:
    __all__ = sorted(
        name for name in dir() if getattr(globals()[name], "__module__", "").startswith("compat.")
    )


def __getattr__(name: str) -> ModuleType:
    """Load `gallery`, or `formulas` and SymPy with it, when it is first used."""
    if name not in ("formulas", "gallery"):
        raise AttributeError(f"module 'compat' has no attribute {name!r}")
    return import_module(f"compat.{name}")
