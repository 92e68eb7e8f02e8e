"""Forged files and scrambled multipliers."""

import copy
import warnings
from dataclasses import replace
from types import MappingProxyType

import numpy as np
import pytest
from numpy import inf

import compat as cc
from compat import gallery
from compat.sets.geometry.membership import map_arrays
from tests.cases import ARRAYS, A, B
from tests.claims import assert_proves_its_bound_and_no_less
from tests.images import SMALL_GALLERY


def smooth(radius=1.0, sigma=0.05):
    X = cc.LpBall(4, inf, radius) & cc.LpBall(3, 1.5, 0.8 * radius).preimage(ARRAYS["D"])
    return cc.Problem(A, X, cc.SubGaussian(sigma), B=B)


@pytest.mark.parametrize("tighten", [False, True])
@pytest.mark.parametrize("method", ["conic", "coordinate"])
def test_forgeries_fail_on_the_mathematics(method, tighten, tmp_path):
    def entries(problem):
        cc.design(problem, method, tighten=tighten).save(tmp_path / "true.npz")
        return dict(np.load(tmp_path / "true.npz"))

    true = entries(smooth())
    edits = [("risk_bound", 0.999), ("H", 1.01), ("H", 0.9), ("A", 0.9), ("epsilon", 0.9)]
    forgeries = [{name: true[name] * factor} for name, factor in [*edits, ("B", 1.01)]]
    forgeries.append({"signal_numbers": entries(smooth(radius=1.01))["signal_numbers"]})
    forgeries.append({"noise_level": entries(smooth(sigma=0.0505))["noise_level"]})
    for forgery in forgeries:
        np.savez(tmp_path / "forged.npz", **true | forgery)
        with pytest.raises(cc.CertificateError, match=r"^.+: the inequality .+ fails"):
            cc.load(tmp_path / "forged.npz")
    np.savez(tmp_path / "looser.npz", **true | {"risk_bound": 2 * true["risk_bound"]})
    assert cc.load(tmp_path / "looser.npz").risk_bound == 2 * true["risk_bound"]


def test_a_failure_names_the_node():
    certificate = cc.design(smooth(), "conic").certificate
    proof = copy.deepcopy(certificate.proof)
    proof["conic"]["signal"]["parts"][1]["parts"][0]["radius"] *= 0.99
    with pytest.raises(cc.CertificateError, match=r"^LpBall\(dim=3, p=1.5, radius=0.8\): the ineq"):
        replace(certificate, proof=proof).verify()
    assert len(certificate.assumptions) == 2


@pytest.mark.parametrize("name", SMALL_GALLERY)
@pytest.mark.thinned(3)
def test_the_gallery_verifies_with_no_solver(name, tmp_path, monkeypatch):
    estimate = cc.design(gallery.example(name)[0], "conic", tighten=False)
    estimate.save(tmp_path / "design.npz")
    monkeypatch.delattr("clarabel.DefaultSolver")
    monkeypatch.delattr("compat.solvers.structured.solve")
    assert cc.load(tmp_path / "design.npz").risk_bound == estimate.risk_bound  # load checks it


@pytest.mark.parametrize("method", ["conic", "coordinate"])
def test_no_multipliers_prove_less_than_the_truth(method):
    """Scramble every multiplier, restate the bounds to suit, and ask the checker what follows."""
    from compat.proof import complete

    estimate, rng = cc.design(gallery.every_rule(), method), np.random.default_rng(0)
    problem, (x, y), proved = estimate.problem, estimate.worst_pair(), []
    stated = {"radius", "kappa", "caps", "axes", "tails", "spreads"}

    def without_bounds(proof):
        if isinstance(proof, dict):
            # The caps of an implied operand are choices, and no bounds.
            return {
                k: v if k == "implied" else without_bounds(v)
                for k, v in proof.items()
                if k not in stated
            }
        return [without_bounds(each) for each in proof] if isinstance(proof, list) else proof

    for size in np.geomspace(1e-3, 2, 12):
        proof = without_bounds(estimate.certificate.proof)
        name = "conic" if "conic" in proof else "coordinate"
        proof[name] = map_arrays(
            lambda entry, size=size: entry * rng.normal(1, size, np.shape(entry)), proof[name]
        )
        with warnings.catch_warnings(action="ignore"):
            try:
                proved.append(complete(problem, estimate.H, proof).verify())
            except cc.CertificateError:
                continue
    assert len(proved) >= 6
    assert min(proved) >= problem.norm(problem.B @ (x - y))


IGNORED = {"ignored": True}


def forged(X, boxes, support):
    """A claim that a set of positive width is known to within 1e-20, from no data."""
    problem, none = cc.Problem(np.eye(X.dim), X, cc.Gaussian(1), B=np.eye(1, X.dim)), np.zeros(0)
    argument = {
        "weights": np.zeros((1, 0)),
        "support": support,
        "opposite": support,
        "caps": [1e-30],
    }
    proof = {"boxes": boxes, "spreads": none, "tails": none, "coordinate": argument}
    return cc.Certificate(problem, np.zeros((X.dim, 0)), 1e-20, proof)


def test_a_box_of_negative_radius_proves_nothing():
    boxes = {"mid": [0], "assumed": [-10], "rad": [-15], "support": {"dual": [[-1], [1]]}}
    with pytest.raises(cc.CertificateError, match="strictly inside"):
        forged(cc.Ellipsoid([[1]]), boxes, IGNORED).verify()


def test_a_name_cannot_pose_as_another_set():
    X = cc.LpBall(2, radius=1e-3).named("LpBall(dim=2, p=2, radius=100)")
    certificate = cc.design(cc.Problem(np.eye(2), X, cc.Gaussian(1))).certificate
    assert certificate.assumptions[1] == "x lies in LpBall(dim=2, p=2, radius=0.001)"


@pytest.mark.parametrize("method", ["conic", "coordinate"])
def test_a_proof_is_only_read(method):
    def frozen(proof):
        if isinstance(proof, dict):
            return MappingProxyType({name: frozen(entry) for name, entry in proof.items()})
        return tuple(map(frozen, proof)) if isinstance(proof, list) else proof

    certificate = cc.design(gallery.every_rule(), method, tighten=False).certificate
    assert_proves_its_bound_and_no_less(replace(certificate, proof=frozen(certificate.proof)))
