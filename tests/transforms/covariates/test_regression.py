import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from afa_hf.transforms.covariates.regression import FOLDS, Power, _Folds, fit_changes


def ridge(features, targets, penalty):
    """The oracle: least squares on rows that spell the penalty out."""
    padded = np.vstack([features.T, np.sqrt(penalty) * np.eye(len(features))])
    return np.linalg.lstsq(padded, np.append(targets, np.zeros(len(features))))[0]


@given(st.integers(0, 999))
def test_dropping_a_covariate_equals_fitting_without_it(seed):
    rng = np.random.default_rng(seed)
    features = rng.normal(size=(FOLDS, 6, 40))
    targets = features[:, 0] - features[:, 1] + 0.3 * rng.normal(size=(FOLDS, 40))
    targets /= np.sqrt(np.mean(targets**2))
    folds = _Folds(features @ features.mT, features @ targets[..., None], targets.size)
    solutions, used, gains = folds.drop_useless(0.01, np.eye(3, dtype=bool).repeat(2, axis=1), 0.002)

    assert used[:2].all()
    assert gains[0] > 0.6
    for fold in range(FOLDS):
        others = np.arange(FOLDS) != fold
        expected = ridge(np.hstack(features[others][:, used]), targets[others].ravel(), 0.01 * targets.size)
        np.testing.assert_allclose(solutions[fold, used, 0], expected, atol=1e-9)


@pytest.mark.parametrize("exponent", [1, 0.5, 0])
def test_the_scale_on_which_the_effect_adds_up_is_found(exponent):
    rng = np.random.default_rng(0)
    driver = rng.normal(size=(2, 600))
    later, earlier = Power(exponent).undo(4 + 0.8 * driver + 0.05 * rng.normal(size=driver.shape))
    changes = (driver[:1] - driver[1:]).astype(np.float32)
    fit = fit_changes(changes, np.ones(1), np.ones((1, 1), bool), later, earlier, [Power(1), Power(0.5), Power(0)])
    assert (fit.power.exponent, fit.coefficients[0]) == (exponent, pytest.approx(0.8, rel=0.02))


def test_noise_explains_nothing():
    rng = np.random.default_rng(0)
    owners = np.eye(4, dtype=bool).repeat(10, axis=1)
    fits = [
        fit_changes(
            rng.normal(size=(40, 200)).astype(np.float32), np.ones(40), owners, *rng.normal(size=(2, 200)), [Power()]
        )
        for _ in range(30)
    ]
    assert sum(fit is not None for fit in fits) <= 2
