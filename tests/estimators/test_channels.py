"""The one whitened basis, against the covariance of each scheme."""

import numpy as np
import pytest

import compat as cc
from compat.estimators.channels import white_basis

RANDOM = np.random.default_rng(0).uniform(size=(5, 3))
MEAN = 1e9 * np.arange(1.0, 6)
COVARIANCE = 0.5 ** np.abs(np.subtract.outer(range(5), range(5)))


@pytest.mark.parametrize("A", [RANDOM * [1, 1e-9, 1e6], np.eye(5)[:, [4, 0, 0]], RANDOM[:, :1]])
@pytest.mark.parametrize(
    ("noise", "covariance"),
    [(cc.Gaussian(cov=COVARIANCE), COVARIANCE), (cc.Poisson(), np.diag(MEAN))],
)
def test_the_noise_is_white_and_the_further_columns_see_no_signal(A, noise, covariance):
    n = A.shape[1]
    problem = cc.Problem(A, cc.Box(np.zeros(n), 1), noise)
    H, values = white_basis(problem, MEAN, complete=True)
    np.testing.assert_allclose(H.T @ covariance @ H, np.eye(5), atol=1e-8)
    responses = H.T @ A / np.linalg.norm(H.T @ A, axis=0)
    np.testing.assert_allclose(
        np.linalg.norm(responses, axis=1), np.pad(values, (0, 5 - n)), atol=1e-8
    )
    assert white_basis(problem, MEAN).H.shape == (5, n)
