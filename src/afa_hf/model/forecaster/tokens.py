"""From a forecaster's inputs to the tensors that its network reads. Nothing here is learned.

Each channel is its own series, so R = B * C. Shapes: N tokens, H queried times, F covariates, K known in the future.
"""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..compiling import never_compiled
from ..settings import AFASettings
from .candidates import Candidates, candidate_forecasts
from .cycle_profiles import cycle_profiles
from .history import ReadingHistory
from .inputs import Inputs
from .latest_behaviour import latest_behaviour
from .profiles import NUM_SLOT_FEATURES, Profiles, covariate_profiles, seasonal_profiles
from .refiner_inputs import RefinerInputs, refiner_inputs
from .scaling import Scaler
from .sparse_profiles import sparse_profiles
from .timeline import SLOTS, Timeline
from .token_windows import TokenWindows

NUM_DESCRIPTORS = 9
# A known covariate's value, whether it is given, and how far it lies from each of its three profiles.
COVARIATE_WIDTH = 5
TOKEN_WIDTH = SLOTS * (3 + NUM_SLOT_FEATURES) + NUM_DESCRIPTORS


@dataclass(frozen=True)
class Tokens:
    features: Tensor  # (R, N, TOKEN_WIDTH)
    profiles: Profiles
    candidates: Candidates | None  # only with `whole_history`
    refiner_inputs: RefinerInputs | None  # only with a `refiner_size`
    covariates: Tensor  # (R, N, 2 * F * SLOTS) each covariate's slot means and weights
    future_covariates: Tensor  # (R, H, COVARIATE_WIDTH * K)
    key_mask: Tensor  # (R, N) windows in which this channel has a reading
    readings: Tensor  # (R, T) the scaled readings in use, NaN elsewhere
    positions: tuple[Tensor, Tensor]  # of those readings (R, T) and of the queried times (R, H), in steps
    windows: TokenWindows
    timeline: Timeline
    scaler: Scaler
    num_channels: int


def channels_to_rows(values: Tensor) -> Tensor:
    """(B, T, C) to (B * C, T)."""
    return values.transpose(1, 2).flatten(0, 1)


def rows_to_channels(rows: Tensor, num_channels: int) -> Tensor:
    """(B * C, T, ...) to (B, T, C, ...)."""
    return rows.unflatten(0, (-1, num_channels)).transpose(1, 2)


# Its shapes depend on the data, so compiling it would take long and start over with every batch.
@never_compiled
def tokenize(inputs: Inputs, config: AFASettings, dtype: torch.dtype) -> Tokens:
    num_channels = inputs.values.shape[-1]

    def for_each_channel(tensor: Tensor) -> Tensor:
        return tensor.repeat_interleave(num_channels, 0)

    values = channels_to_rows(inputs.values)
    # Channels that mix must share their windows.
    absent = for_each_channel(inputs.values.isnan().all(-1)) if config.channel_mixing else values.isnan()
    history = ReadingHistory(
        times=for_each_channel(inputs.times).masked_fill(absent, torch.nan),
        values=values,
        covariates=for_each_channel(inputs.covariates),
        future_times=for_each_channel(inputs.future_times),
        season=for_each_channel(inputs.season)[:, None],
        cycles=for_each_channel(inputs.cycles),
        month_starts=for_each_channel(inputs.month_starts),
    )
    context = history
    if config.whole_history:
        history = history.folded()
        context = history.latest(config.context_length)
    if config.sparse_channels:
        timeline = Timeline.fixed(context.times, config.time_step)
    else:
        season = context.season_within(config.context_length) if config.whole_history else context.season
        timeline = Timeline.fit(context.times, season, context.spacing)
    queries = timeline.place(context.future_times)
    neighbours = timeline.neighbours(queries) if config.whole_history else None
    windows = TokenWindows.build(timeline.place(context.times), queries, config.max_windows, neighbours)
    num_tokens = windows.index.shape[1]

    unused = torch.add(*windows.readings.share.unbind(-1)) == 0
    values = context.values.masked_fill(unused, torch.nan)
    scaler = _fixed_scaler(config, values) if config.sparse_channels else Scaler.fit(values)
    if config.whole_history:
        scaler = history.widen(scaler)
    readings = scaler.encode(values).to(dtype)
    means, weights = windows.readings.write(readings, num_tokens)
    if config.sparse_channels:
        profiles = sparse_profiles(means, weights, windows)
    else:
        profiles = seasonal_profiles(means, weights, windows, timeline, seamless=config.whole_history)
    features = [
        means,
        weights.log1p(),
        profiles.seasonal_residual,
        profiles.slot_features.flatten(2),
        _describe(weights, windows, timeline),
    ]

    positions = timeline.position(context.times), timeline.position(context.future_times)
    candidates = for_refiner = None
    if config.whole_history:
        cycles = cycle_profiles(history, scaler, timeline, windows, dtype)
        latest = latest_behaviour(readings, positions[0], profiles.series_error)
        candidates = candidate_forecasts(means, weights, profiles, cycles, latest, windows, timeline, positions[1])
        if config.refiner_size:
            for_refiner = refiner_inputs(history, scaler, timeline, windows, readings, positions, profiles, cycles)

    past = context.covariates.masked_fill(unused[..., None], torch.nan)
    past, future = _scale_covariates(past, for_each_channel(inputs.future_covariates), config)
    covariate_slots = [means[..., :0]]
    known = [future.nan_to_num(0.0), ~future.isnan()]
    for index, covariate in enumerate(past.to(dtype).unbind(-1)):
        covariate_means, covariate_weights = windows.readings.write(covariate, num_tokens)
        covariate_slots += [covariate_means, covariate_weights.log1p()]
        if index < config.num_future_covariates:
            earlier = windows.queries.read(covariate_profiles(covariate_means, covariate_weights, windows, timeline))
            known.append((future[..., index, None] - earlier).nan_to_num(0.0))

    return Tokens(
        features=torch.cat(features, -1),
        profiles=profiles,
        candidates=candidates,
        refiner_inputs=for_refiner,
        covariates=torch.cat(covariate_slots, -1),
        future_covariates=torch.cat(known, -1).to(dtype),
        key_mask=weights.sum(-1) > 0,
        readings=readings,
        positions=positions,
        windows=windows,
        timeline=timeline,
        scaler=scaler,
        num_channels=num_channels,
    )


def _describe(weights: Tensor, windows: TokenWindows, timeline: Timeline) -> Tensor:
    """The token's kind and place, and how its series was cut, (R, N, NUM_DESCRIPTORS)."""
    index = windows.index.double()
    latest_context = index.masked_fill(~windows.is_context, -torch.inf).cummax(1).values
    gap = (index - pad(latest_context, (1, -1), value=-torch.inf)).clamp(1, 1e4)  # windows since the previous reading
    readings_so_far = weights.sum(-1).cumsum(1)
    descriptors = (
        windows.is_context,
        timeline.seasonal,
        timeline.steps_per_window / SLOTS,
        4 / timeline.steps_per_window,
        timeline.windows_per_season.clamp(max=256).log() / 2,
        gap.log() / 2,
        1 / gap,
        (index == 0) & windows.is_context,
        readings_so_far.log1p() / 2 - 2,
    )
    return torch.stack([descriptor.to(weights.dtype).expand_as(index) for descriptor in descriptors], -1)


def _fixed_scaler(config: AFASettings, rows: Tensor) -> Scaler:
    count = config.num_input_channels
    scaling = config.channel_loc or [0] * count, config.channel_scale or [1] * count
    return Scaler(*(rows.new_tensor(each).repeat(len(rows) // count)[:, None] for each in scaling))


def _scale_covariates(past: Tensor, future: Tensor, config: AFASettings) -> tuple[Tensor, Tensor]:
    if not config.num_past_covariates:
        return past, future
    if config.covariate_loc is None:
        scaler = Scaler.fit(past)
    else:
        scaler = Scaler(past.new_tensor(config.covariate_loc), past.new_tensor(config.covariate_scale))
    known = config.num_future_covariates
    return scaler.encode(past), Scaler(scaler.loc[..., :known], scaler.scale[..., :known]).encode(future)
