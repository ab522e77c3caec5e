"""The AFA state estimator. Shapes: B batch, T rows, C channels, N states, S samples."""

import math
import os
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn
from transformers import initialization as init
from transformers.utils import ModelOutput, can_return_tuple

from .configuration_afa import AFAConfig
from .estimator.adaptive_noise import initial_noise
from .estimator.attention_inputs import AttentionInputs, recentred
from .estimator.estimator_inputs import EstimatorInputs, prepare_inputs
from .estimator.kalman_filter import (
    Belief,
    Readings,
    Track,
    negative_log_likelihood,
    unit_process_cov,
    with_tracked_noise,
)
from .estimator.kalman_kernel import filter_track
from .estimator.polar_chart import polar_cov
from .estimator.reweighting import Reweighting
from .estimator.smoothing import sample_track, smooth_track
from .estimator.state_space import LearnedSystem, System
from .estimator.stream_state import AFAStreamState
from .modeling_base import AFAPreTrainedModel, AFASampleOutput
from .precision import full_precision

ESTIMATOR_TYPES = ("isotropic", "radial_tangential", "kalman")


@dataclass
class AFAEstimateOutput(ModelOutput):
    """Each (B, T, C), in the user's units: float64 if `past_values` was, else float32.

    Attributes:
        loss: the mean negative log likelihood of each standardised reading given those before it.
        filtered, filtered_std: the noise-free signal, given the readings up to and including this one.
        predicted, predicted_std: this reading, noise included, given only those before it.
        anomaly_score: how many `predicted_std` the reading lies from `predicted`; 0 where it is missing.
        attentions: (B, 1, T, T) for each pass, over the rows in order of time.
    """

    loss: Tensor | None = None
    filtered: Tensor | None = None
    filtered_std: Tensor | None = None
    predicted: Tensor | None = None
    predicted_std: Tensor | None = None
    anomaly_score: Tensor | None = None
    attentions: tuple[Tensor, ...] | None = None


@dataclass
class AFAAdaptiveEstimateOutput(AFAEstimateOutput):
    """What an estimator with `adaptive_noise` returns: the usual estimates, and two more of the same shape.

    Attributes:
        reading_noise, process_noise: what `describe` calls so, as expected at this row from the readings before it.
    """

    reading_noise: Tensor | None = None
    process_noise: Tensor | None = None


@dataclass
class AFASmoothOutput(ModelOutput):
    """The noise-free signal given all the readings, each (B, T, C)."""

    smoothed: Tensor | None = None
    smoothed_std: Tensor | None = None


class AFAForStateEstimation(AFAPreTrainedModel):
    """Recovers a signal from noisy, uneven readings with outliers, by a linear system learned from those readings.

    `forward` estimates by passes of attention, which start from the recurrent form and take their covariance from it.
    `step`, `smooth` and `generate` use the recurrent form alone, as does `forward` if `attention_type` is "kalman".
    To estimate the signal at any other time, past or future, add a row of NaN at that time.
    """

    supports_gradient_checkpointing = False
    _no_split_modules = ["AFAForStateEstimation"]  # noqa: RUF012
    _keep_in_fp32_modules_strict = ["system", "reweighting", "gate_logit"]  # noqa: RUF012

    def __init__(self, config: AFAConfig) -> None:
        super().__init__(config)
        if config.attention_type not in ESTIMATOR_TYPES:
            raise ValueError(
                f"An estimator's attention_type is one of {ESTIMATOR_TYPES}, not {config.attention_type!r}."
            )
        channels, is_polar = config.num_input_channels, config.attention_type == "radial_tangential"
        if is_polar and config.num_modes != 1:
            raise ValueError(f"A radial-tangential estimator has one mode, not {config.num_modes}. Set num_modes=1.")
        if is_polar and config.adaptive_noise:
            raise ValueError("A radial-tangential estimator cannot adapt its noise. Drop one of the two settings.")
        self.system = LearnedSystem(channels, config.num_modes, is_polar)
        self.reweighting, self.gate_logit = None, None
        if config.attention_type != "kalman":
            self.reweighting = Reweighting(channels, is_polar, config.num_passes, config.weighting)
            self.gate_logit = nn.Parameter(torch.empty(())) if config.prediction_gate else None
        self.post_init()

    @torch.no_grad()
    def _init_weights(self, module: nn.Module) -> None:
        if isinstance(module, LearnedSystem | Reweighting):
            for name, value in module.initial_values().items():
                init.copy_(getattr(module, name), value)
        elif module is self and self.gate_logit is not None:
            init.constant_(self.gate_logit, 3.0)

    @classmethod
    def can_generate(cls) -> bool:
        # `generate` here samples paths; it needs no text generation config.
        return False

    @can_return_tuple
    def forward(
        self,
        past_values: Tensor,
        past_observed_mask: Tensor | None = None,
        past_times: Tensor | None = None,
        past_variances: Tensor | None = None,
        return_loss: bool = True,
        **kwargs: Any,
    ) -> AFAEstimateOutput:
        """
        Args:
            past_values: (B, T, C) in the user's units. NaN is missing. A one-channel estimator takes any number of
                channels, each on its own.
            past_observed_mask: (B, T, C), true where a value is observed.
            past_times: (B, T) in any order; by default `config.time_step` apart. Pass large timestamps as float64.
            past_variances: (B, T, C) known error variances, to which the learned noise is added. NaN is unknown.
            return_loss: its default tells `Trainer` to report `eval_loss`.
        """
        record = prepare_inputs(self.config, past_values, past_observed_mask, past_times, past_variances)
        readings, loss, attentions = record.readings, None, None
        with full_precision(past_values.device):
            system = self._system()
            track = filter_track(system, readings)
            system = with_tracked_noise(system, track)
            prior, posterior = track.prior, track.posterior
            if return_loss:
                loss = negative_log_likelihood(system, track.prior, readings)
            if self.reweighting is not None:
                output_attentions = bool(kwargs.get("output_attentions", self.config.output_attentions))
                prior, posterior, attentions = self.attend(system, readings, track, output_attentions)
                if loss is not None:
                    # Both forms are scored, so that training keeps `step` as good as `forward`.
                    loss = (loss + self.attention_loss(system, prior, readings)) / 2
            estimates = _estimates(system, track._replace(prior=prior, posterior=posterior), record)
        return self._output(loss=loss, **estimates, attentions=attentions or None)

    def attend(
        self, system: System, readings: Readings, track: Track, output_attentions: bool = False
    ) -> tuple[Belief, Belief, tuple[Tensor, ...]]:
        """The attention's belief before and after each row, and its weights if asked."""
        assert self.reweighting is not None
        inputs = AttentionInputs(system, readings, track)
        states, attentions = self.reweighting(inputs, output_attentions)
        predicted = inputs.predict(states, self._gate())
        filtered = torch.where(inputs.has_reading[..., None], states, predicted)
        return recentred(track.prior, predicted), recentred(track.posterior, filtered), attentions

    def attention_loss(self, system: System, prior: Belief, readings: Readings) -> Tensor:
        return negative_log_likelihood(system, prior, readings) + self._inverse_penalty()

    def _attention_loss_on(self, inputs: AttentionInputs) -> Tensor:
        """`attention_loss` of what `attend` predicts, for a fit that keeps the system and so prepares `inputs` once."""
        assert self.reweighting is not None
        predicted = inputs.predict(self.reweighting(inputs, False)[0], self._gate())
        return inputs.negative_log_likelihood(predicted) + self._inverse_penalty()

    def _output(self, **fields: Any) -> AFAEstimateOutput:
        return (AFAAdaptiveEstimateOutput if self.config.adaptive_noise else AFAEstimateOutput)(**fields)

    def _system(self) -> System:
        config = self.config
        if not config.adaptive_noise:
            return self.system()
        zeros = torch.zeros_like(self.system.offset, dtype=torch.float64)
        least = zeros + zeros.new_tensor(config.min_reading_noise or 0.0) / zeros.new_tensor(
            config.channel_scale or 1.0
        )
        return self.system(min_reading_var=least.square())

    def _gate(self) -> Tensor | None:
        return None if self.gate_logit is None else self.gate_logit.double().sigmoid()

    def _inverse_penalty(self) -> Tensor:
        assert self.reweighting is not None
        return self.config.inverse_penalty * self.reweighting.inverse_error()

    @torch.no_grad()
    def smooth(
        self,
        past_values: Tensor,
        past_observed_mask: Tensor | None = None,
        past_times: Tensor | None = None,
        past_variances: Tensor | None = None,
    ) -> AFASmoothOutput:
        """Estimate the signal at each row from all the readings. Takes the arguments of `forward`."""
        record = prepare_inputs(self.config, past_values, past_observed_mask, past_times, past_variances)
        system = self._system()
        mean, cov = smooth_track(system, filter_track(system, record.readings), record.lags)
        return AFASmoothOutput(record.restore_signal(system.signal(mean)), record.restore_std(system.signal_var(cov)))

    @torch.no_grad()
    def generate(
        self,
        past_values: Tensor,
        past_observed_mask: Tensor | None = None,
        past_times: Tensor | None = None,
        past_variances: Tensor | None = None,
        *,
        num_samples: int = 100,
    ) -> AFASampleOutput:
        """Draw whole paths of the noise-free signal, (B, S, T, C), whose mean and spread are those of `smooth`."""
        if num_samples < 1:
            raise ValueError(f"num_samples must be at least 1, got {num_samples}.")
        record = prepare_inputs(self.config, past_values, past_observed_mask, past_times, past_variances)
        system = self._system()
        states = sample_track(system, filter_track(system, record.readings), record.lags, num_samples)
        return AFASampleOutput(record.restore_signal(system.signal(states)).transpose(0, 1))

    @torch.no_grad()
    def step(
        self, values: Tensor, times: Tensor, state: AFAStreamState | None = None, variances: Tensor | None = None
    ) -> tuple[AFAEstimateOutput, AFAStreamState]:
        """Take in the next readings of B streams, in time and memory that do not grow with their past.

        Args:
            values, variances: (B, C) for one row or (B, T, C) for several. The outputs have the same shape.
            times: (B,) or (B, T), no earlier than those of the call before.
            state: from the call before, or from `load_state`; None to start.
        """
        is_one_row = values.ndim == 2
        if is_one_row:
            values, times = values[:, None], times.reshape(-1, 1)
            variances = None if variances is None else variances[:, None]
        system = self._system()
        if state is not None:
            self._check_state(system, state, values)
        record = prepare_inputs(self.config, values, None, times, variances, since=state.time if state else None)
        start = (Belief(state.mean, state.cov), state.streak) if state else None
        track = filter_track(system, record.readings, start, state.noise if state else None)
        estimates = _estimates(with_tracked_noise(system, track), track, record)
        mean, cov = (x[:, -1].clone() for x in track.posterior)
        return (
            self._output(**{name: x[:, 0] if is_one_row else x for name, x in estimates.items()}),
            AFAStreamState(mean, cov, track.streak, record.last_time, track.noise.last if track.noise else None),
        )

    def load_state(self, path: str | os.PathLike) -> AFAStreamState:
        """Read what `state.save(path)` wrote, to go on with `step`."""
        return AFAStreamState.load(path, self.device)

    @torch.no_grad()
    def describe(self) -> dict[str, list[float]]:
        """What has been learned, in the units of the times and of the readings.

        Returns:
            For each mode its "period" (infinite if it does not turn) and "decay_time". For each channel the standard
            deviation of its "reading_noise", that of the "process_noise" it gains over `config.time_step`, and its
            "outlier_share". With `adaptive_noise`, the two noises are those that a record starts from.
        """
        system, step = self.system(), self.config.time_step
        scale = system.offset.new_tensor(self.config.channel_scale or [1.0])
        reading_var, process_var = system.reading_var, system.signal_var(unit_process_cov(system))
        if system.polar_process_var is not None and system.polar_reading_var is not None:
            readout_gain = system.readout.square().sum(-1)  # for noise averaged over the circle
            reading_var = reading_var + readout_gain * system.polar_reading_var.mean()
            process_var = process_var + readout_gain * system.polar_process_var.mean()
        return {
            "period": (2 * math.pi * step / system.frequencies.abs()).tolist(),
            "decay_time": (step / system.decay).tolist(),
            "reading_noise": (scale * reading_var.sqrt()).tolist(),
            "process_noise": (scale * process_var.sqrt()).tolist(),
            "outlier_share": system.outlier_logit.sigmoid().tolist(),
        }

    def _check_state(self, system: System, state: AFAStreamState, values: Tensor) -> None:
        channels = self.config.num_input_channels
        streams = len(values) * (values.shape[-1] if channels == 1 else 1)
        states = 2 * self.config.num_modes
        expected = (streams, states), (streams, states, states), (streams, channels), (streams,)
        fits = (state.mean.shape, state.cov.shape, state.streak.shape, state.time.shape) == expected
        # A state without noise suits an adaptive estimator, which starts to learn it from there.
        if fits and state.noise:
            pairs = zip(state.noise, initial_noise(system, streams), strict=True)
            fits = system.is_adaptive and all(given.shape == initial.shape for given, initial in pairs)
        if not fits:
            raise ValueError(
                "This state comes from another estimator or another number of streams. Use the one that this "
                "estimator returned for these streams, or start with state=None."
            )


def _estimates(system: System, track: Track, record: EstimatorInputs) -> dict[str, Any]:
    prior, posterior = track.prior, track.posterior
    readings, predicted = record.readings, system.signal(prior.mean)
    cov = prior.cov
    if system.polar_reading_var is not None:
        cov = cov + polar_cov(prior.mean, system.polar_reading_var)
    variance = system.signal_var(cov) + system.reading_var + readings.variances
    estimates = {
        "filtered": record.restore_signal(system.signal(posterior.mean)),
        "filtered_std": record.restore_std(system.signal_var(posterior.cov)),
        "predicted": record.restore_signal(predicted),
        "predicted_std": record.restore_std(variance),
        "anomaly_score": record.restore((readings.values - predicted).abs() * readings.observed / variance.sqrt()),
    }
    if track.noise:
        process_var = track.noise.process_scale[..., None] * system.signal_var(unit_process_cov(system))
        estimates["reading_noise"] = record.restore_std(track.noise.reading_var)
        estimates["process_noise"] = record.restore_std(process_var)
    return estimates
