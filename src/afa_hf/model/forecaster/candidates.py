"""Simple forecasts for the head to choose among, each with its latest errors and its record over the context.

Every candidate is a profile: the median reading, three profiles of the season, and four of each cycle. Its latest
errors say how to move it to the series' present level. All that a token is given comes from earlier tokens.

Shapes: R series, N tokens, H queried times, E candidates.
"""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from .cycle_profiles import EVIDENCE_PER_CYCLE, NUM_CYCLES, PROFILES_PER_CYCLE, CycleProfiles
from .latest_behaviour import MEMORIES, NUM_SLOPES, NUM_STATISTICS, LatestBehaviour
from .profiles import Profiles, SamePhase, fast_asinh
from .timeline import SLOTS, Timeline
from .token_windows import TokenWindows

NUM_CANDIDATES = 4 + NUM_CYCLES * PROFILES_PER_CYCLE
# The error at the latest reading, over the latest few, over the latest window, over several, and at the same phase.
NUM_CORRECTIONS = 5
# The error's size lately, and in the long run: as it is, less each window's mean, and less the same phase's.
NUM_RECORDS = 4
TOKEN_FEATURES = 11 * NUM_CANDIDATES + NUM_CYCLES * EVIDENCE_PER_CYCLE + NUM_STATISTICS
QUERY_FEATURES = 2 * NUM_CYCLES + NUM_SLOPES + NUM_STATISTICS + 4


@dataclass(frozen=True)
class Candidates:
    token_features: Tensor  # (R, N, TOKEN_FEATURES)
    query_features: Tensor  # (R, H, QUERY_FEATURES)
    values: Tensor  # (R, H, E)
    corrections: Tensor  # (R, H, NUM_CORRECTIONS, E)
    records: Tensor  # (R, H, NUM_RECORDS, E) the logarithm of each error's size over the last season's
    available: Tensor  # (R, 1, E) 1 unless the series lacks the candidate's cycle
    trends: Tensor  # (R, H, NUM_SLOPES) each slope carried on to the queried time
    extremes: Tensor  # (R, 1, 2) the least and the greatest reading
    slot_share: Tensor  # (R, H, 1) how much the network's outputs for single slots count


def candidate_forecasts(
    means: Tensor,
    weights: Tensor,
    profiles: Profiles,
    cycles: CycleProfiles,
    latest: LatestBehaviour,
    windows: TokenWindows,
    timeline: Timeline,
    lead: Tensor,
) -> Candidates:
    """From each slot's mean and weight (R, N, SLOTS), and the steps from the last reading to each query (R, H)."""
    last, unit, weights = profiles.last, profiles.series_error, weights.clamp(max=1)
    seasonal = [latest.landmarks[:, 1, None, None].expand_as(last), last]
    seasonal += [last + profiles.alternatives[..., index] for index in (0, 1)]
    values = torch.cat([torch.stack(seasonal, 2), cycles.profiles.flatten(2, 3)], 2)  # (R, N, E, SLOTS)
    available = _for_each_candidate(cycles.evidence[:, None, :, 0])
    founded = _for_each_candidate(cycles.turns.amax(-1).clamp(max=1))

    errors = means[:, :, None] - values
    same_phase = _same_phase_errors(errors, weights, windows, timeline)
    ending, sizes = _window_errors(errors, same_phase, weights)
    carried, records = _carry_forward(ending, sizes, weights.sum(-1, keepdim=True), founded, unit)

    is_context = windows.is_context[..., None, None]
    outlook = (values.mean(-1) - last.mean(-1, keepdim=True))[:, :, None]
    signed = torch.cat([ending[:, :, 2:], outlook, carried[:, :, [0, 2, 3]]], 2)
    own_sizes = (sizes[:, :, :2] / unit[..., None] + 0.02).log() * is_context
    by_candidate = torch.cat([fast_asinh(signed / unit[..., None]), own_sizes, records], 2) * available[:, :, None]
    # The latest readings would give away a time that is queried among them.
    statistics = latest.statistics[:, None] * (windows.index >= ~windows.is_context)[..., None]
    evidence = cycles.evidence.flatten(1)[:, None].expand(-1, last.shape[1], -1)

    queries, lead = windows.queries, lead.nan_to_num(0.0).clamp(0, 1e6).to(last.dtype)[..., None]
    windows_ahead = lead / timeline.steps_per_window[..., None]
    seasons_ahead = windows_ahead / timeline.windows_per_season[..., None]
    # A slope read from a few readings is not carried on without end, nor far beyond the change from season to season:
    # it may only be the season's own ramp.
    trends = latest.slopes[:, None] * lead / (1 + lead / (40 * lead.new_tensor(MEMORIES)))
    reach = 6 * unit * (1 + seasons_ahead)
    trends = reach * (trends / reach).tanh()
    query_features = [
        fast_asinh(queries.read_columns(cycles.spread) / unit),
        queries.read_columns(cycles.turns).log1p(),
        fast_asinh(trends / unit),
        latest.statistics[:, None] * (lead > 0),
        lead.log1p() / 2 - 1,
        2 / (1 + lead),
        2 / (1 + windows_ahead),
        seasons_ahead.log1p(),
    ]
    by_query = queries.read_tokens(torch.cat([carried, records], 2).flatten(2)).unflatten(-1, (-1, NUM_CANDIDATES))
    carried, records = by_query.split((NUM_CORRECTIONS - 1, NUM_RECORDS), 2)
    # Unless a window is one season, its slots mean nothing far ahead, and outputs for each would only add jitter.
    is_one_season = (timeline.seasonal & (timeline.windows_per_season == 1))[..., None]
    return Candidates(
        token_features=torch.cat([0.7 * by_candidate.flatten(2), evidence, statistics], -1),
        query_features=torch.cat(query_features, -1),
        values=queries.read_columns(values),
        corrections=torch.cat([carried, queries.read_columns(same_phase)[:, :, None]], 2),
        records=records,
        available=available,
        trends=trends,
        extremes=latest.landmarks[:, None, ::2],
        slot_share=(2 - 2 * lead / SLOTS).clamp(0, 1).masked_fill(is_one_season, 1.0),
    )


def _for_each_candidate(by_cycle: Tensor) -> Tensor:
    """(..., NUM_CYCLES) to (..., E), with 1 for the candidates that need no cycle."""
    repeated = by_cycle.repeat_interleave(PROFILES_PER_CYCLE, -1)
    return pad(repeated, (NUM_CANDIDATES - repeated.shape[-1], 0), value=1.0)


def _same_phase_errors(errors: Tensor, weights: Tensor, windows: TokenWindows, timeline: Timeline) -> Tensor:
    """The mean of `errors` (R, N, E, SLOTS) at the same phase of the latest few seasons."""
    kernel = SamePhase(windows, timeline, 1, errors.dtype).kernel(0.6)
    weighted = (kernel @ (errors * weights[:, :, None]).flatten(2)).view_as(errors)
    return weighted.div_((kernel @ weights + 1e-4)[:, :, None])


def _window_errors(errors: Tensor, same_phase: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
    """Each window's error (latest, latest few, mean) and its size (plain, less the mean, less the same phase's).

    Both are (R, N, 3, E).
    """
    later = weights.flip(-1).cumsum(-1).flip(-1) - weights  # readings after each slot
    fading = (-later[:, :, None] * later.new_tensor([3.0, 0.35, 0.0])[:, None]).clamp(min=-30).exp()
    fading = fading * weights[:, :, None]
    fading = fading / (fading.sum(-1, keepdim=True) + 1e-9)  # (R, N, 3, SLOTS)
    ending, evenly = fading @ errors.mT, fading[:, :, 2:]
    sizes = [evenly @ (errors - part).abs_().mT for part in (0, ending[:, :, 2, :, None], same_phase)]
    return ending, torch.cat(sizes, 2)


def _carry_forward(
    ending: Tensor, sizes: Tensor, count: Tensor, founded: Tensor, unit: Tensor
) -> tuple[Tensor, Tensor]:
    """For each token, from the earlier ones: four corrections and the records, each (R, N, 4, E).

    `count` (R, N, 1) is each window's number of readings; `founded` (R, N, E) is 0 before a cycle's second turn.
    """
    has_readings = (count > 0).to(count.dtype)
    rank = has_readings.cumsum(1)
    age = (rank - has_readings - rank.mT).clamp(min=0)
    earlier = has_readings.mT.expand_as(age).tril(-1)

    def fading_sum(values: Tensor, kept: float) -> Tensor:
        return ((age * count.new_tensor(kept).log()).clamp(min=-30).exp() * earlier @ values.flatten(2)).view_as(values)

    previous = fading_sum(ending, 1e-9)
    several = fading_sum(ending[:, :, 2] * count, 0.75) / (fading_sum(count, 0.75) + 1e-6)
    counted = (count * founded)[:, :, None]
    relative = torch.cat([sizes / unit[..., None] * counted, counted], 2)
    lately, long_run = fading_sum(relative[:, :, ::3], 0.6), fading_sum(relative, 0.96)
    # With little to judge by, a candidate counts as no better and no worse than the last season.
    records = [((x[:, :, :-1] + 0.5) / (x[:, :, -1:] + 0.5)).log() for x in (lately, long_run)]
    return torch.cat([previous, several[:, :, None]], 2), torch.cat(records, 2)
