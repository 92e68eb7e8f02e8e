"""A primal-dual interior-point method that keeps the structure of the cone language.

Read it from the outside in: `method` iterates; `mehrotra` takes a step; `newton` finds its
directions, from the `constraints` and the `elimination` of one matrix variable; `presolve` and
`layout` sort a program into those. The geometry is in `vector_cones`, `power` and `semidefinite`,
and the linear algebra in `term_groups`, `blocks`, `kernel` and `system`.
"""

from compat.solvers.structured.method import solve
