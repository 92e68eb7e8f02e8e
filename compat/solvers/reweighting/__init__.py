"""A first-order method whose steps are cubic in the order of every matrix variable.

Each inequality reads P ⪰ N, with P and N sums of positive terms, and has a multiplier Z. A variable
then has a *pull*, the Σ F Z Fᵀ over its terms in some P, and a dual variable, its cost plus the
same sum over its terms in some N. The multipliers are feasible if no pull exceeds its dual
variable. A step reweights each Z by the ratio P⁻¹N, and moves each variable towards where the
two meet. Scaling either side into feasibility gives a true gap.

`method` iterates; `state` takes the steps and gives the two bounds, from its `inequalities`,
`matrices`, `scalars` and `gauge_duals`.
"""

from compat.solvers.reweighting.method import solve, supports
