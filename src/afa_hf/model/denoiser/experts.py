"""The classical estimates that the network chooses among, each with its record of errors.

An expert is one filter of the bank, run on the readings or on what a seasonal profile leaves of them. None uses the
reading of the row that it estimates, so its errors are honest. Shapes: E experts, R records, T rows.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from .denoiser_inputs import ScaledRecords
from .filter_bank import SMALLEST_NOISE, BankState, FilterDesign, fuse, predict_rows
from .same_phase import NUM_PROFILES, PhaseProfiles, seasonal_profiles

NO_SLOPE = 1e-12  # at zero, the two sides' covariance would have no inverse
# Random walks, then smooth motion. Only some follow a shift at once, since two outliers in a row look like one.
PLAIN_BANK = (
    FilterDesign(1e-3, NO_SLOPE, True),
    FilterDesign(0.03, NO_SLOPE, False),
    FilterDesign(0.3, NO_SLOPE, True),
    FilterDesign(10.0, NO_SLOPE, True),
    FilterDesign(0.0, 1e-5, False),
    FilterDesign(0.0, 3e-4, False),
    FilterDesign(0.0, 5e-3, False),
    FilterDesign(0.0, 0.07, False),
    FilterDesign(0.0, 1.5, True),
    FilterDesign(0.0, 60.0, True),
)
SEASONAL_BANK = (FilterDesign(0.02, NO_SLOPE, False), FilterDesign(0.7, NO_SLOPE, True), FilterDesign(3.0, 3.0, True))
NUM_EXPERTS = len(PLAIN_BANK) + NUM_PROFILES * len(SEASONAL_BANK)
# The plain filters whose two sides are also offered apart, for use at a step.
ONE_SIDED = [0, 2, 8]
RECENT_READINGS, LASTING_READINGS = 16, 384
OUTLYING = 4.0  # in deviations


class Experts(NamedTuple):
    """Each (E, R, T)."""

    estimate: Tensor
    expected_error: Tensor  # by the filter's own model; it grows in a gap
    recent_error: Tensor  # the mean over nearby readings
    lasting_error: Tensor

    def consensus(self) -> tuple[Tensor, Tensor]:
        """An estimate (R, T) that leans on the best experts, and the size of its error."""
        log_error = self.expected_error.log()
        weights = (-3 * log_error - 1.5 * (self.recent_error * self.lasting_error).log()).softmax(0)
        departure = (weights * (self.estimate - self.estimate[0])).sum(0)
        return self.estimate[0] + departure, (weights * log_error).sum(0).exp()


class Panel(NamedTuple):
    """All that is known of each row from the earlier readings, or from those on both sides."""

    experts: Experts
    profiles: PhaseProfiles
    one_sided: Tensor  # (2 * len(ONE_SIDED), R, T), or empty if there is only one side
    reading_vars: Tensor  # (R, T) relative to the usual


def trust_in(deviations: Tensor) -> Tensor:
    """Near 1 for an ordinary reading, and falling fast for an outlier."""
    return 1 / (1 + (deviations / OUTLYING).clamp(-1e4, 1e4).square().square())


def expert_errors(misses: Tensor, variance: Tensor, noise: Tensor) -> tuple[Tensor, Tensor]:
    """The error that a filter expects, and the one that goes on its record, where an outlier counts only so much."""
    expected = (variance.sqrt() * noise).clamp_(SMALLEST_NOISE, 1e8)
    return expected, torch.minimum(misses.abs(), OUTLYING * expected.clamp(max=1e5))


def mean_error(total: Tensor, count: Tensor) -> Tensor:
    return total.clamp(min=0).add_(0.1).div_(count + 0.1)


def consult_experts(records: ScaledRecords) -> tuple[Panel, Panel]:
    """The causal panel and the two-sided one."""
    values, reading_vars = records.values, relative_variances(records)

    def score(level: Tensor, level_var: Tensor, noise: Tensor, two_sided: bool) -> Experts:
        expected, errors = expert_errors(values - level, level_var + reading_vars, noise)
        widths = (RECENT_READINGS, LASTING_READINGS)
        sums, counts = (records.window_sums(x, widths, two_sided) for x in (errors, torch.ones_like(values)))
        means = (mean_error(total.float(), count.float()) for total, count in zip(sums, counts, strict=True))
        return Experts(level, expected.float(), *means)

    def sides(causal: BankState, forward: BankState, backward: BankState, added: Tensor) -> tuple[Experts, Experts]:
        level, level_var, noise = fuse(forward, backward)
        return (
            score(causal.level + added[0], causal.level_var, causal.noise, two_sided=False),
            score(level + added[1], level_var, noise, two_sided=True),
        )

    forward, backward = predict_rows(records, values.expand(2, -1, -1), [False, True], reading_vars, PLAIN_BANK)
    groups = [sides(forward, forward, backward, values.new_zeros(2))]
    one_sided = torch.cat([forward.level[ONE_SIDED], backward.level[ONE_SIDED]])

    profiles = []
    for plain, two_sided in zip(groups[0], (False, True), strict=True):
        baseline, error = plain.consensus()
        profiles.append(seasonal_profiles(records, baseline, trust_in((values - baseline) / error), two_sided))
    # Each profile's residuals are filtered three times: the causal one's forwards, and the two-sided one's both ways.
    by_kind = torch.stack([each.values for each in profiles], 1)  # (3, 2, R, T)
    residuals = (values - by_kind[:, [0, 1, 1]]).flatten(0, 1)
    states = predict_rows(records, residuals, [False, False, True] * NUM_PROFILES, reading_vars, SEASONAL_BANK)
    groups += map(sides, states[::3], states[1::3], states[2::3], by_kind)

    earlier, around = (Experts(*map(torch.cat, zip(*side, strict=True))) for side in zip(*groups, strict=True))
    return Panel(earlier, profiles[0], one_sided[:0], reading_vars), Panel(around, profiles[1], one_sided, reading_vars)


def relative_variances(records: ScaledRecords, running_total: Callable[[Tensor], Tensor] | None = None) -> Tensor:
    """Each reading's noise over the usual so far. Error bars are taken to state most of the noise, but not all.

    `running_total` adds (2, R, T) up along the rows. A stream's includes the rows that came before these.
    """
    has_bar = records.variances > 0
    logs = records.variances.masked_fill(~has_bar, 1.0).log()
    terms = torch.stack([logs, has_bar.to(logs)])
    total, count = running_total(terms) if running_total else terms.cumsum(-1)
    usual = total / count.clamp(min=1)
    return torch.where(has_bar, 0.1 + 0.9 * (logs - usual).clamp(max=14).exp(), 1.0)
