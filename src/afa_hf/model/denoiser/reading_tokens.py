"""One token for each row: candidate estimates, and the evidence by which to weigh them.

Everything is relative to the experts' consensus and in units of its error, so shifting or scaling the values or the
times changes no token. Shapes: R records, T rows.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from .denoiser_inputs import ScaledRecords, take
from .experts import LASTING_READINGS, NUM_EXPERTS, ONE_SIDED, RECENT_READINGS, Panel, consult_experts, trust_in
from .same_phase import NUM_PROFILES

NEIGHBOURS = 4  # on each side
FARTHEST = 1e6  # in units of the consensus's error
LOG_FAR = 9.0  # of a distance in steps, which also stands for no neighbour at all


def token_sizes(two_sided: bool) -> tuple[int, int]:
    """The number of candidates, and that of all features."""
    neighbours = NEIGHBOURS * (1 + two_sided)
    candidates = NUM_EXPERTS + 2 * NUM_PROFILES + neighbours + 3 + two_sided * (2 * len(ONE_SIDED) + 1)
    return candidates, candidates + 3 * NUM_EXPERTS + 2 * NUM_PROFILES + 4 * neighbours + 17 + 3 * two_sided


class Side(NamedTuple):
    """The tokens of one network. The causal ones hold nothing of their own row's reading, or of a later one."""

    features: Tensor  # (R, T, features)
    candidates: Tensor  # (R, T, candidates)
    center: Tensor  # (R, T) float64
    unit: Tensor  # (R, T)

    @property
    def expert_errors(self) -> Tensor:
        """(R, T, 3, experts) the features that hold the expected, recent and lasting errors of the first candidates."""
        return self.features.narrow(-1, self.candidates.shape[-1], 3 * NUM_EXPERTS).unflatten(-1, (3, -1))

    def weighted_mean(self, outputs: Tensor) -> Tensor:
        """(R, T) of the candidates. A row of `outputs` starts with their logits and an emphasis for each kind of error.

        The network need only say how much each kind of error counts, rather than carry every expert's along.
        """
        count = self.candidates.shape[-1]
        errors = ((1 + outputs[..., count : count + 3, None]) * self.expert_errors).sum(-2)
        logits = 2 * outputs[..., :count] - pad(errors, (0, count - NUM_EXPERTS)) - distance_cost(self.candidates)
        return (logits.softmax(-1) * self.candidates).sum(-1)

    def relative(self, values: Tensor) -> Tensor:
        return relative_to(values, self.center, self.unit).to(self.features.device)

    def to(self, device: torch.device) -> "Side":
        """Move what the network reads. The rest stays where the float64 work is done."""
        return self._replace(features=self.features.to(device), candidates=self.candidates.to(device))


class ReadingTokens(NamedTuple):
    causal: Side
    two_sided: Side
    times: Tensor  # (R, T) float64
    observed: Tensor  # (R, T)
    has_past: Tensor  # (R, T) whether any reading came earlier
    reading: Tensor  # (R, T) relative to the causal side; 0 where there is none, and for the first


class Surroundings(NamedTuple):
    """What a token takes from other rows. The first five are (neighbours, R, T), from the nearest earlier one on."""

    exists: Tensor
    distance: Tensor
    values: Tensor
    surprises: Tensor
    reading_vars: Tensor
    bridged: Tensor  # (1 + profiles, R, T) plain interpolation, without a profile and with each
    extremes: Tensor  # (2, R, T) the least and the greatest reading
    recent: Tensor  # (4, R, T) sums of `surprise_moments`
    lasting: Tensor


def reference_sides(records: ScaledRecords) -> tuple[Side, Side]:
    """The causal tokens and the two-sided ones, in plain PyTorch. `denoiser_kernel.py` has the faster way."""
    earlier, around = consult_experts(records)
    return _side(records, earlier, False), _side(records, around, True)


def relative_to(values: Tensor, center: Tensor, unit: Tensor) -> Tensor:
    return (values - center).to(unit.dtype).div_(unit).clamp_(-FARTHEST, FARTHEST)


def compress(x: Tensor) -> Tensor:
    """Linear near 0 and logarithmic far from it."""
    return x.abs().add(1).log().copysign(x)


def distance_cost(deviations: Tensor) -> Tensor:
    """Taken from a logit, it makes a wild value's pull fall with its distance, however far that is."""
    return (1 + deviations.square() / 16).log()


def _side(records: ScaledRecords, panel: Panel, two_sided: bool) -> Side:
    values = records.values
    center, unit = panel.experts.consensus()
    surprise = relative_to(values, center, unit) * records.observed
    offsets = [*range(-1, -NEIGHBOURS - 1, -1), *(range(1, NEIGHBOURS + 1) if two_sided else ())]
    rows, exists = records.neighbours(offsets)
    distance = (take(records.times, rows) - records.times).abs_().float()

    # Plain interpolation, of the readings and of what each profile leaves. Unlike the filters, it dismisses nothing.
    seasons = torch.cat([torch.zeros_like(values)[None], panel.profiles.values])
    residuals = values - seasons
    bridged = take(residuals, rows[0])
    if two_sided:
        since, until = distance[0] + 1e-6, distance[NEIGHBOURS] + 1e-6
        share = torch.where(exists[0], since / (since + until), 1.0) * exists[NEIGHBOURS]
        bridged = bridged.lerp(take(residuals, rows[NEIGHBOURS]), share.double())
    # A floor or a ceiling, such as zero, is often the best estimate.
    by_rank = take(values, records.reading_rows)
    last = ((records.count if two_sided else records.before) - 1).clamp(min=0).expand_as(values)
    extremes = take(torch.stack([by_rank.cummin(1).values, by_rank.cummax(1).values]), last)

    moments = surprise_moments(surprise if two_sided else surprise * (records.before > 0)).double()
    recent, lasting = (x.float() for x in records.window_sums(moments, (RECENT_READINGS, LASTING_READINGS), two_sided))
    near, surprises, variances = (take(x, rows) for x in (values, surprise, panel.reading_vars))
    around = Surroundings(exists, distance, near, surprises, variances, bridged + seasons, extremes, recent, lasting)
    return make_tokens(records, panel, around, center, unit, two_sided)


def make_tokens(
    records: ScaledRecords, panel: Panel, around: Surroundings, center: Tensor, unit: Tensor, two_sided: bool
) -> Side:
    """In the dtype of `unit`. Each row's token depends only on that row of the arguments."""
    experts, profiles, exists = panel.experts, panel.profiles, around.exists
    surprise = relative_to(records.values, center, unit) * records.observed
    neighbours = torch.where(exists, around.values, center)
    estimates = (experts.estimate, profiles.values, around.bridged, neighbours, around.extremes, panel.one_sided)
    candidates = torch.cat([*(relative_to(x, center, unit) for x in estimates), *([surprise[None]] * two_sided)])
    best_recent, best_lasting = experts.recent_error.amin(0), experts.lasting_error.amin(0)
    neighbour_changes = relative_to(neighbours, neighbours.roll(1, 0), unit)
    evidence = [
        compress(candidates),
        (experts.expected_error / unit).log_().clamp_(-4, 4),
        # A few percent separate the best experts, so small differences are stretched.
        (experts.recent_error / best_recent).log_().mul_(4).add_(1).log_().sub_(1),
        (experts.lasting_error / best_lasting).log_().mul_(12).add_(1).log_().sub_(1.5),
        (profiles.support + 0.1).log_() / 2,
        compress(profiles.spread / unit),
        (around.distance + 0.2).log_().clamp_(max=LOG_FAR).masked_fill_(~exists, LOG_FAR) / 2,
        compress(around.surprises) * exists,
        around.reading_vars.log().to(unit) * exists / 2,
        (neighbour_changes.abs_() + 0.01).log_() / 3,  # tells a stuck or coarse sensor
        _context(records, around.recent, around.lasting, unit),
        torch.stack([best_recent / unit, best_lasting / unit, panel.reading_vars.to(unit)]).log_().clamp_(-6, 6),
    ]
    if two_sided:
        evidence.append(own_reading(surprise, records.observed).movedim(-1, 0))
    features = torch.cat(evidence)
    if not two_sided:
        # Until the first reading has passed, the filters stand at that reading, which no causal token may know.
        has_past = exists[0]
        features, candidates, center = features.mul_(has_past), candidates.mul_(has_past), center * has_past
        unit = unit.masked_fill(~has_past, 1.0)
    return Side(features.movedim(0, -1), candidates.movedim(0, -1), center, unit)


def own_reading(deviations: Tensor, observed: Tensor) -> Tensor:
    """(R, T, 3) features of a row's reading, given its distance from an estimate that did not use it."""
    return torch.stack([observed.to(deviations), compress(deviations.abs()), 1 - trust_in(deviations)], -1)


def surprise_moments(surprise: Tensor) -> Tensor:
    """(4, R, T) terms whose sums give the count of the errors, their bias, their size and the share of outliers."""
    clipped = surprise.clamp(-2, 2)
    return torch.stack([torch.ones_like(clipped), clipped.sign(), clipped.abs(), 1 - trust_in(surprise)])


def _context(records: ScaledRecords, recent: Tensor, lasting: Tensor, unit: Tensor) -> Tensor:
    """(14, R, T) the shape of the errors nearby and far around, the error bar, and how much there is to go on."""
    has_bar = records.variances > 0
    error_bar = records.variances.sqrt().to(unit) / unit
    cycles = records.cycles.T[..., None].to(unit).expand(-1, *unit.shape)
    shares = [x[1:] / (x[0] + 2) for x in (recent, lasting)]
    others = [
        (shares[1][2] + 0.002).log() / 2 + 2,
        (lasting[0] + 1).log() / 2 - 2,
        unit.log().clamp(-6, 6) / 2,
        has_bar.to(unit),
        error_bar.clamp(max=3),
        (error_bar + 0.02).log().clamp(max=4) * has_bar / 2,
    ]
    return torch.cat([*(2 * x for x in shares), (cycles + 1).log().clamp(max=LOG_FAR) / 3, torch.stack(others)])
