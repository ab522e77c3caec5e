"""The estimator against oracles that share no code with it: Van Loan's discretisation, and statsmodels' smoother."""

import numpy as np
import pytest
import torch
from scipy.linalg import block_diag
from scipy.stats import multivariate_normal
from statsmodels.tsa.statespace.kalman_smoother import KalmanSmoother

from afa_hf.model import AFAConfig, AFAForStateEstimation
from afa_hf.model.estimator.polar_chart import from_chart, to_chart
from afa_hf.model.estimator.state_space import MIN_DECAY
from afa_hf.training.simulators import LinearSDE


def make(attention_type="kalman", channels=2, modes=2):
    """A random system that expects no outliers."""
    torch.manual_seed(0)
    config = AFAConfig(attention_type=attention_type, num_input_channels=channels, num_modes=modes)
    model = AFAForStateEstimation(config).double().requires_grad_(False)
    for parameter in model.system.parameters():
        parameter += 0.3 * torch.randn_like(parameter)
    model.system.outlier_logit.fill_(-200)
    return model


def as_sde(model):
    weights = {name: value.numpy() for name, value in model.system.state_dict().items()}
    rates = zip(np.exp(weights["log_decay"]) + MIN_DECAY, weights["frequencies"], strict=True)
    drift = block_diag(*([[-mu, -omega], [omega, -mu]] for mu, omega in rates))
    root = np.exp(weights["log_process_var"] / 2).repeat(2)[:, None] * weights["process_mixing"]
    initial_cov = np.diag(np.exp(weights["log_initial_var"]).repeat(2))
    return LinearSDE(drift, root @ root.T, weights["readout"], 0.3, initial_cov, 1.0)


def library_smoother(model, values, times, variances):
    sde = as_sde(model)
    size = len(sde.drift)
    smoother = KalmanSmoother(values.shape[1], size)
    smoother.bind(np.ascontiguousarray(values - model.system.offset.numpy()))
    transition, cov = sde.discretise(np.diff(times, append=times[-1]))
    noise = (variances + model.system.log_reading_var.exp().numpy())[..., None] * np.eye(values.shape[1])
    smoother["design"], smoother["selection"] = sde.readout, np.eye(size)
    for name, matrices in {"transition": transition, "state_cov": cov, "obs_cov": noise}.items():
        smoother[name] = np.asfortranarray(matrices.transpose(1, 2, 0))
    smoother.initialize_known(np.zeros(size), sde.initial_cov)
    return smoother.smooth()


def readings(model, length=40):
    rng = np.random.default_rng(0)
    run = as_sde(model).simulate(1, length, rng, uneven=True)
    values = np.where(rng.random(run.readings.shape) < 0.2, np.nan, run.readings)
    values[:, 0] = run.readings[:, 0]
    return torch.tensor(values), None, torch.tensor(run.times), torch.tensor(rng.random(values.shape))


@pytest.mark.parametrize(("channels", "modes"), [(1, 3), (2, 2), (3, 1)])
def test_without_outliers_the_recurrent_form_is_kalman_and_rts(channels, modes):
    model = make(channels=channels, modes=modes)
    values, _, times, variances = inputs = readings(model)
    expected = library_smoother(model, values[0].numpy(), times[0].numpy(), variances[0].numpy())
    output, readout = {**model(*inputs), **model.smooth(*inputs)}, model.system.readout.numpy()
    for name in ("filtered", "predicted", "smoothed"):
        mean, cov = getattr(expected, f"{name}_state")[:, :40], getattr(expected, f"{name}_state_cov")[..., :40]
        variance = np.einsum("ci,ijt,cj->tc", readout, cov, readout)
        if name == "predicted":
            variance += (variances[0].where(values[0].isfinite(), 0) + model.system.log_reading_var.exp()).numpy()
        np.testing.assert_allclose(output[name][0], (readout @ mean).T + model.system.offset.numpy(), atol=1e-7)
        np.testing.assert_allclose(output[f"{name}_std"][0] ** 2, variance, atol=1e-7)
    assert output["loss"].item() == pytest.approx(-expected.llf_obs.sum() / values.isfinite().sum().item())


def test_sampled_paths_have_the_smoothers_mean_and_its_covariance_between_rows():
    model = make(channels=1)
    values, _, times, variances = inputs = readings(model, 12)
    expected = library_smoother(model, values[0].numpy(), times[0].numpy(), variances[0].numpy())
    paths = model.generate(*inputs, num_samples=20_000).sequences[0, ..., 0].numpy()
    smoothed, readout = model.smooth(*inputs), model.system.readout[0].numpy()
    np.testing.assert_allclose(paths.mean(0), smoothed.smoothed.flatten(), atol=0.02)
    np.testing.assert_allclose(paths.std(0), smoothed.smoothed_std.flatten(), rtol=0.03)
    neighbours = np.einsum("i,ijt,j->t", readout, expected.smoothed_state_autocov, readout)[:-1]
    np.testing.assert_allclose(np.cov(paths.T).diagonal(1), neighbours, atol=0.015)


def test_with_an_invertible_readout_and_no_decay_the_passes_are_the_papers_iteration():
    model = make("isotropic", modes=1)
    model.system.log_decay.fill_(-30)
    run = as_sde(model).simulate(1, 15, np.random.default_rng(1), uneven=True)
    values, times = torch.tensor(run.readings), torch.tensor(run.times)
    readout, offset, weights = model.system.readout.numpy(), model.system.offset.numpy(), model.reweighting

    def as_state(signal):
        return (signal - offset) @ np.linalg.inv(readout).T @ [1, 1j]

    lags = run.times.T - run.times
    carried = as_state(run.readings[0]) * np.exp(1j * model.system.frequencies.item() * lags)
    estimate = as_state(model.step(values, times)[0].filtered[0].numpy())
    variance = 1 + weights.log_process_var.exp().item() * np.abs(lags)
    for _ in range(3):
        misfit = np.abs(estimate[:, None] - carried) ** 2 / weights.log_residual_scale.exp().item()
        attention = np.tril((variance + misfit) ** -(1 + weights.log_extra_sharpness.exp().item()))
        attention /= attention.sum(1, keepdims=True)
        estimate += weights.step.item() * ((attention * carried).sum(1) - estimate)

    np.testing.assert_allclose(as_state(model(values, past_times=times).filtered[0].numpy()), estimate, atol=1e-4)
    reported = model(values, past_times=times, output_attentions=True).attentions
    np.testing.assert_allclose(reported[-1][0, 0], attention, atol=1e-4)


def test_the_attentions_loss_is_the_gaussian_likelihood_of_its_predictions():
    model = make("isotropic", channels=3)
    values, _, times, variances = inputs = readings(model)
    recurrent = library_smoother(model, values[0].numpy(), times[0].numpy(), variances[0].numpy())
    output, readout = model(*inputs), model.system.readout.numpy()
    predicted, offset = output.predicted[0].numpy(), model.system.offset.numpy()
    log_likelihood = 0.0
    for row, reading in enumerate(values[0].numpy()):
        distance = predicted[row] - offset - readout @ recurrent.predicted_state[:, row]
        noise = np.diag(variances[0, row] + model.system.log_reading_var.exp())
        cov = readout @ recurrent.predicted_state_cov[..., row] @ readout.T + noise + np.outer(distance, distance)
        if (seen := np.isfinite(reading)).any():
            log_likelihood += multivariate_normal.logpdf(reading[seen], predicted[row, seen], cov[seen][:, seen])
    both_forms = -(log_likelihood + recurrent.llf_obs.sum()) / 2
    assert output.loss.item() == pytest.approx(both_forms / values.isfinite().sum().item())


def test_the_polar_chart_keeps_radius_and_arc_length():
    anchor, state = torch.tensor([0.0, 2.0]), 3 * torch.tensor([-np.sin(0.5), np.cos(0.5)]).float()
    in_chart, rotation = to_chart(state, anchor)
    torch.testing.assert_close(in_chart, torch.tensor([-1.0, 3.0]))
    torch.testing.assert_close(rotation @ state, torch.tensor([0.0, 3.0]))
    torch.testing.assert_close(from_chart(in_chart, anchor), (state, rotation.T))
