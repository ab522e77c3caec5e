"""All that the refiner reads besides the first forecast. Nothing here is learned.

Shapes: R series, H queried times, J analogs, K latest readings, P profiles.
"""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from .analogs import find_analogs
from .autoregression import autoregress
from .context_regression import regress_in_context
from .cycle_profiles import NUM_CYCLES, CycleProfiles
from .history import ReadingHistory
from .month_days import month_days
from .ordered_readings import OrderedReadings
from .profiles import Profiles, fast_asinh
from .scaling import Scaler
from .timeline import Timeline
from .token_windows import TokenWindows

LATEST_READINGS = 16
NUM_PROFILES = 1 + NUM_CYCLES  # the last season, and the mean of each cycle
READING_FEATURES = NUM_PROFILES + 8
# The autoregression's forecast, the regression's, and the two of the day of the month.
NUM_FORECASTS = 4
FORECAST_FEATURES = 8


@dataclass(frozen=True)
class RefinerInputs:
    """What holds for a whole series has an axis of size 1 in place of H."""

    analog_features: Tensor  # (R, 1, J, ANALOG_FEATURES)
    analog_offsets: Tensor  # (R, 1, J, NUM_OFFSETS)
    analog_values: Tensor  # (R, H, 2, J)
    has_analog: Tensor  # (R, H, J)
    reading_features: Tensor  # (R, 1, K, READING_FEATURES)
    reading_times: Tensor  # (R, 1, K) in steps
    season: Tensor  # (R, 1, 1) in steps
    reading_residuals: Tensor  # (R, 1, K, 1 + P) each reading itself, and less each profile
    has_reading: Tensor  # (R, 1, K)
    profiles: Tensor  # (R, H, 1 + P) 0, and each profile
    forecasts: Tensor  # (R, H, NUM_FORECASTS)
    is_available: Tensor  # (R, H, 1 + P + NUM_FORECASTS) which of those two exist
    month_effects: Tensor  # (R, H, 2)
    forecast_features: Tensor  # (R, H, FORECAST_FEATURES)
    is_ahead: Tensor  # (R, H, 1) false for a time among the readings, which the latest ones would give away
    unit: Tensor  # (R, 1, 1) the typical error of repeating the last season


def refiner_inputs(
    history: ReadingHistory,
    scaler: Scaler,
    timeline: Timeline,
    windows: TokenWindows,
    readings: Tensor,
    positions: tuple[Tensor, Tensor],
    profiles: Profiles,
    cycles: CycleProfiles,
) -> RefinerInputs:
    """`readings` and `positions` are those of `Tokens`."""
    unit, lead = profiles.series_error, positions[1].nan_to_num(0.0).clamp(0, 1e7)
    whole = OrderedReadings(timeline.position(history.times), scaler.encode(history.values).to(unit.dtype))
    # The windows follow the season, or else stand in for one.
    season = (timeline.steps_per_window * timeline.windows_per_season).double()
    shortest = torch.where(timeline.seasonal, season.minimum(cycles.lengths[:, :1]), cycles.lengths[:, :1])
    shortest = torch.where(timeline.seasonal | (shortest < 8 * season), shortest, season)
    longer = cycles.lengths.masked_fill(cycles.lengths < 1.01 * shortest, torch.inf).sort(1).values
    analogs = find_analogs(whole, torch.cat([shortest, longer[:, :2]], 1), lead, unit)
    autoregression = autoregress(whole, shortest, lead, unit)

    by_slot = torch.cat([profiles.last[:, :, None], cycles.profiles[:, :, :, 2]], 2)
    at_queries = windows.queries.read_columns(by_slot)
    context = OrderedReadings(
        positions[0], torch.cat([readings[..., None], windows.readings.read_columns(by_slot)], -1)
    )
    regression = regress_in_context(context, at_queries, lead, unit)

    day, week = (pad(history.cycles, (0, 2))[:, :2] / timeline.step).split(1, 1)
    month = month_days(whole, (history.month_starts - timeline.origin) / timeline.step, day, week, lead)

    has_profile = pad(cycles.evidence[:, None, :, 0] > 0, (2, 0), value=True)
    features, times, residuals, has_reading = _latest_readings(context, has_profile, unit)
    has_regression = regression.origins > 0
    has_forecast = [autoregression.is_fitted, has_regression, month.evidence != 0]
    forecast_features = [
        (autoregression.error / unit + 0.02).log() * autoregression.is_fitted,
        (regression.error / unit + 0.02).log() * has_regression,
        regression.origins.log1p() / 2 - 1,
        fast_asinh(month.effect / unit),
        fast_asinh(month.evidence / 2),
        (shortest.log() / 2 - 1.5).to(unit.dtype)[..., None].expand_as(regression.origins),
    ]
    return RefinerInputs(
        analog_features=analogs.features[:, None],
        analog_offsets=analogs.offsets[:, None],
        analog_values=analogs.values,
        has_analog=analogs.is_known,
        reading_features=features[:, None],
        reading_times=times[:, None],
        season=season[:, None],
        reading_residuals=residuals[:, None],
        has_reading=has_reading[:, None],
        profiles=pad(at_queries, (1, 0)),
        forecasts=torch.cat([autoregression.value, regression.value, month.value], -1),
        is_available=torch.cat([has_profile.expand(-1, lead.shape[1], -1), *has_forecast], -1),
        month_effects=month.effect,
        forecast_features=torch.cat(forecast_features, -1),
        is_ahead=lead[..., None] > 0,
        unit=unit,
    )


def _latest_readings(context: OrderedReadings, has_profile: Tensor, unit: Tensor) -> tuple[Tensor, ...]:
    """A token for each of the latest readings, oldest first: its features, position and residuals, and if it exists."""
    rows, exists = context.rows_back(torch.arange(LATEST_READINGS, -1, -1, device=unit.device))
    positions = context.positions.gather(1, rows).nan_to_num(posinf=0.0).clamp(min=-1e6)
    values, profiles = context.values_at(rows).split((1, NUM_PROFILES), -1)
    steps, has_step = values.diff(dim=1), exists[:, :-1, None]
    step_size = steps.abs().sum(1, keepdim=True) / has_step.sum(1, keepdim=True).clamp(min=1) + 0.02 * unit
    residuals = ((values - pad(profiles, (1, 0))) * has_profile)[:, 1:]
    moves = torch.cat([steps, values[:, 1:] - values[:, -1:]], -1)
    times = torch.stack([positions.diff(), -positions[:, 1:]], -1).clamp(min=0).log1p().to(unit.dtype)
    sizes = [fast_asinh(x) for x in (residuals[..., 1:] / unit, moves / unit, moves / step_size)]
    features = torch.cat([*sizes, times, values[:, 1:].clamp(-6, 6) / 2, has_step], -1)
    return features * exists[:, 1:, None], positions[:, 1:], residuals, exists[:, 1:]
