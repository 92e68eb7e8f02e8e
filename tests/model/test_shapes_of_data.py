"""Bounds, noise levels and backgrounds that come as images."""

import pickle

import numpy as np
import pandas as pd
import pytest

import compat as cc

IMAGE = np.arange(1.0, 7).reshape(2, 3)
FLAT, EYE, TOTAL = IMAGE.ravel(), np.eye(6), np.ones(6)
MODELS = {
    "sigma": lambda v: {"noise": cc.Gaussian(v)},
    "table": lambda v: {"noise": cc.Gaussian(pd.DataFrame(v))},
    "scale": lambda v: {"noise": cc.Laplace(v)},
    "bound": lambda v: {"noise": cc.Bounded(v)},
    "camera": lambda v: {"noise": cc.Poisson() + cc.Gaussian(v)},
    "known": lambda v: {"noise": cc.Poisson(), "background": v},
    "set": lambda v: {"noise": cc.Poisson(), "background": cc.Box(0, v)},
    "measured": lambda v: {"noise": cc.Poisson(), "background": cc.MeasuredBackground(v)},
}


def test_a_box_takes_a_shape_or_images(tmp_path):
    assert repr(cc.Box(0, 1, (2, 3))) == "Box(lower=0, upper=1, dim=(2, 3))"
    assert cc.Box(0, 1, (6,)) == cc.Box(0, 1, 6)
    X = cc.Box(0, IMAGE)
    assert X.support(IMAGE) == FLAT @ FLAT
    assert np.array_equal(X.project(2 * IMAGE), IMAGE)
    assert (X + IMAGE).support(TOTAL) == 2 * FLAT.sum()
    assert pickle.loads(pickle.dumps(X)) == X == cc.Box(0, FLAT, (2, 3))
    cc.design(cc.Problem(EYE, X, cc.Gaussian(1))).save(tmp_path / "box.npz")
    assert cc.load(tmp_path / "box.npz").problem.signal == X


@pytest.mark.parametrize(
    "call",
    [
        lambda: cc.Box(0, IMAGE.T, (2, 3)),
        lambda: cc.Box(0, IMAGE) + IMAGE.T,
        lambda: IMAGE.T in cc.Box(0, IMAGE),
        lambda: cc.Problem(EYE, cc.Box(0, IMAGE.T) & cc.TotalVariation((2, 3), 1), cc.Poisson()),
        lambda: cc.Gaussian(IMAGE).draw(IMAGE.T),
    ],
)
def test_a_transposed_image_is_refused(call):
    with pytest.raises(cc.InputError, match="transpose it"):
        call()


@pytest.mark.parametrize("model", MODELS.values(), ids=MODELS)
def test_an_image_states_the_same_model_as_its_entries(model, tmp_path):
    X = cc.Box(0, 9, 6)
    shaped, flat = (cc.Problem(EYE, X, B=TOTAL, **model(v)) for v in (IMAGE, FLAT))
    found = cc.fit(shaped, 2 * IMAGE, seed=0).intervals()
    assert np.array_equal(found, cc.fit(flat, 2 * FLAT, seed=0).intervals())
    cc.fit(shaped, 2 * IMAGE).save(tmp_path / "fit.npz")
    for stored in pickle.loads(pickle.dumps(shaped)), cc.load(tmp_path / "fit.npz").problem:
        assert stored == shaped
        with pytest.raises(cc.InputError, match="transpose it"):
            cc.fit(stored, IMAGE.T)
    with pytest.raises(cc.InputError, match="transpose it"):
        cc.Problem(EYE, cc.Box(0, 9, (3, 2)), **model(IMAGE))


def test_noise_is_drawn_in_the_shape_of_the_mean():
    drawn = cc.Gaussian(IMAGE).draw(IMAGE, seed=0)
    assert np.array_equal(drawn, cc.Gaussian(FLAT).draw(FLAT, seed=0).reshape(2, 3))


@pytest.mark.parametrize("cov", [EYE, EYE + 1])
def test_a_covariance_in_place_of_sigma_is_refused(cov):
    with pytest.raises(cc.InputError, match="cov="):
        cc.Problem(EYE, cc.LpBall(6), cc.Gaussian(cov))
