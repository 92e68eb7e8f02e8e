"""What compat assumes of names that CVXPY does not make public.

If one of these fails after an upgrade of CVXPY, mend compat/solvers/cvxpy_internals.py.
"""

import cvxpy as cp
import numpy as np
import pytest
import scs

import compat as cc
from compat.solvers import cvxpy_internals as internals


@pytest.mark.parametrize("solver", ["CLARABEL", "SCS"])
def test_the_steps_of_a_solve_set_the_variables(solver):
    x = cp.Variable()
    status, _ = internals.solved(cp.Problem(cp.Minimize(x), [x >= 2]), solver, {})
    assert (status, x.value) == ("optimal", pytest.approx(2, abs=1e-3))


def test_scs_reports_an_interrupt_by_this_code():
    assert internals.SCS_INTERRUPTED == scs.SIGINT


def test_the_conic_form_lists_cones_and_entries_in_this_order():
    x, M = cp.Variable(3), cp.Variable((3, 3))
    constraints = [cp.PowCone3D(*x, 0.25), cp.ExpCone(*x), M >> 0, cp.SOC(x[0], x[1:])]
    form = internals.conic_form(cp.Problem(cp.Minimize(0), [*constraints, x[1] >= 0, x[0] == 0]))
    assert (form.zero, form.nonnegative) == (1, 1)
    assert form.cones == [
        ("second_order", 3, 0.5),
        ("semidefinite", 6, 0.5),
        ("exponential", 3, 0.5),
        ("power", 3, 0.25),
    ]
    v, root = np.zeros(12), np.sqrt(2)
    v[form.starts[x.id] + np.arange(3)] = point = [7, 8, 9]
    v[form.starts[M.id] + np.arange(9)] = [1, 2, 3, 2, 4, 5, 3, 5, 6]
    triangle = [1, 2 * root, 3 * root, 4, 5 * root, 6]
    assert (form.b - form.A @ v)[1:] == pytest.approx([8, *point, *triangle, *point, *point])


def test_rows_in_an_unknown_cone_are_refused(monkeypatch):
    prepare, x = cp.Problem.get_problem_data, cp.Variable(2)

    def with_a_new_cone(*arguments, **options):
        data, *others = prepare(*arguments, **options)
        data["dims"].exp -= 1
        return data, *others

    monkeypatch.setattr(cp.Problem, "get_problem_data", with_a_new_cone)
    with pytest.raises(cc.InputError, match="cones that compat knows"):
        cc.from_cvxpy(x, [cp.exp(x) <= 2])


def test_the_names_of_the_atoms_that_are_recognised():
    x, M = cp.Variable(2), cp.Variable((2, 2))
    atoms = {
        "AddExpression": x + 1,
        "multiply": 2 * x,
        "DivExpression": x / 2,
        "abs": cp.abs(x),
        "Power": x**2,
        "max": cp.max(x),
        "quad_over_lin": cp.sum_squares(x),
        "QuadForm": cp.quad_form(x, np.eye(2) + 1),
        "sigma_max": cp.sigma_max(M),
        "normNuc": cp.norm(M, "nuc"),
        "Sum": cp.sum(x),
        "Pnorm": cp.norm(x, 3),
        "norm1": cp.norm(x, 1),
        "norm_inf": cp.norm(x, "inf"),
    }
    assert list(map(internals.atom_name, atoms.values())) == list(atoms)


def test_a_power_tells_its_rounded_exponent():
    assert internals.rounded_exponent(cp.Variable() ** 1.5000001) == 1.5


def test_a_diagonal_matrix_of_one_entry():
    assert internals.diagonal_matrix(cp.Variable(1)).shape == (1, 1)
