"""What is special about a day of the month, such as a payday or the last day.

Months differ in length, so no cycle can show this. Days are counted on from the start of each month, and back from its
end. A day's effect is how far it lay above the same weekday of the weeks around it. The effect may grow with that
baseline, as a peak that doubles the usual figure does.

Shapes: R series, H queried times, M months, D days. Lengths are in steps.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from .ordered_readings import EDGE, OrderedReadings, pick_rows

DAYS, MARGIN = 31, 14
# The weeks around a day, and the latest weeks, that make a baseline.
WEEKS_AROUND, LATEST_WEEKS = (-2, -1, 1, 2), 5


class MonthDays(NamedTuple):
    """Each (R, H, 2): by the count from the month's start, and from its end. All is 0 without months."""

    value: Tensor  # the latest weeks' baseline with the effect
    effect: Tensor
    evidence: Tensor  # the effect over its standard error


def month_days(readings: OrderedReadings, starts: Tensor, day: Tensor, week: Tensor, lead: Tensor) -> MonthDays:
    """`starts` (R, M) are the months' positions in order, then NaN. `day` and `week` are (R, 1)."""
    has_months = starts.isfinite().any(1, keepdim=True) & (day > 0.8) & (week > 0)
    if not has_months.any():
        return MonthDays(*readings.values.new_zeros(3, *lead.shape, 2))
    day, week = (length.masked_fill(~has_months, 1.0) for length in (day, week))
    starts = (starts - (1 - EDGE)).nan_to_num(torch.inf)
    by_day = _effects(readings, starts, day, (week / day).round().clamp(1, MARGIN // 2).long())

    month = torch.searchsorted(starts, lead.contiguous())
    sides = torch.stack([month - 1, month], -1)
    days = ((lead[..., None] - pick_rows(starts, sides.clamp(0, starts.shape[1] - 1))) / day[..., None]).floor()
    is_known = has_months[..., None] & (sides >= 0) & (sides < starts.shape[1]) & (days >= -DAYS) & (days < DAYS)
    effect, slope, usual, evidence = pick_rows(by_day, (days.clamp(-DAYS, DAYS - 1) + DAYS).long()).unbind(-1)

    weeks_back = ((lead - EDGE) / week).ceil()[..., None] + torch.arange(LATEST_WEEKS, device=lead.device)
    edges = (lead[..., None] - weeks_back * week[..., None] + EDGE)[..., None] + lead.new_tensor([-1, 0])
    means, has_readings = readings.means_between(edges)
    baseline = means.masked_fill(~has_readings, torch.nan).nanmedian(2).values
    is_known &= ~baseline.isnan()
    effect = effect + slope * (baseline - usual)
    return MonthDays(*(x.masked_fill(~is_known, 0.0) for x in (baseline + effect, effect, evidence)))


def _effects(readings: OrderedReadings, starts: Tensor, day: Tensor, days_in_week: Tensor) -> Tensor:
    """(R, 2 * DAYS, 4) for each day around a month's start: the effect, its slope, the mean baseline, the evidence."""
    days = torch.arange(-DAYS - MARGIN, DAYS + MARGIN + 1, device=starts.device)
    means, is_known = readings.means_between(starts[..., None] + day[..., None] * days)  # (R, M, D)
    inner = torch.arange(MARGIN, MARGIN + 2 * DAYS, device=starts.device)
    around = (inner + days_in_week[..., None] * inner.new_tensor(WEEKS_AROUND)[:, None]).flatten(1)
    neighbours, has_neighbour = (
        pick_rows(x.mT, around).unflatten(1, (len(WEEKS_AROUND), -1)) for x in (means, is_known)
    )
    # Without its two extremes, the baseline is not raised by a peak on the 15th.
    extremes = sum(sign * (sign * neighbours).masked_fill(~has_neighbour, -1e3).amax(1) for sign in (1, -1))
    count = has_neighbour.sum(1) - 2
    weights = (is_known.mT[:, MARGIN:-MARGIN] & (count > 0)).to(means.dtype)  # (R, D, M)
    baseline = (neighbours.sum(1) - extremes) / count.clamp(min=1) * weights
    months = weights.sum(-1, keepdim=True)

    def mean(x: Tensor) -> Tensor:
        return (weights * x).sum(-1, keepdim=True) / months.clamp(min=1)

    excess = means.mT[:, MARGIN:-MARGIN] - baseline
    effect, usual = mean(excess), mean(baseline)
    variance = mean((excess - effect).square())
    # The baseline's own noise would give a negative slope on every day, so the slope is shrunk by that noise.
    noise = variance.median(1, keepdim=True).values + 1e-6
    slope = mean((excess - effect) * (baseline - usual)) / (mean((baseline - usual).square()) + noise / 4)
    scatter = (months * mean((excess - effect - slope * (baseline - usual)).square()) + 3 * noise) / (months + 1)
    return torch.cat([effect, slope, usual, effect * (months / scatter).sqrt()], -1)
