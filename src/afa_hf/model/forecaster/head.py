"""Reads quantiles at the queried times from the tokens. Shapes: R series, N tokens, H times, Q levels."""

import math
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import pad, softplus

from ..layers import FeedForward, ZeroLinear
from ..quantiles import normal_scores
from ..settings import AFASettings
from .candidates import QUERY_FEATURES, Candidates
from .mixer import HIDDEN, CandidateMixer
from .profiles import NUM_ALTERNATIVES, NUM_SLOT_FEATURES
from .refiner import Refiner
from .refiner_inputs import RefinerInputs
from .timeline import SLOTS
from .token_windows import SlotMap
from .tokens import COVARIATE_WIDTH, Tokens

# Each slot's own median, its log width, and features for the shape of its distribution.
SLOT_WIDTH = 4
# What a token tells all its slots: a weight for each alternative profile, a log width, and more features.
SHARED_WIDTH = 14
POINT_HIDDEN = 32
MIXER_WIDTH = 48


class HeadInputs(NamedTuple):
    """The parts of `Tokens` that the head reads."""

    queries: SlotMap
    last: Tensor
    error_scale: Tensor
    alternatives: Tensor
    slot_features: Tensor
    future_covariates: Tensor
    neighbours: SlotMap | None
    candidates: Candidates | None
    refiner_inputs: RefinerInputs | None = None

    @classmethod
    def of(cls, tokens: Tokens) -> "HeadInputs":
        windows, profiles = tokens.windows, tokens.profiles
        seasonal = profiles.last, profiles.error_scale, profiles.alternatives, profiles.slot_features
        further = windows.neighbours, tokens.candidates, tokens.refiner_inputs
        return cls(windows.queries, *seasonal, tokens.future_covariates, *further)


class QuantileHead(nn.Module):
    """A median, and positive steps away from it on each side, so that quantiles cannot cross."""

    def __init__(self, config: AFASettings) -> None:
        super().__init__()
        self.levels = tuple(config.quantile_levels)
        self.scores = normal_scores(self.levels)
        point_width = SLOT_WIDTH + SHARED_WIDTH + NUM_SLOT_FEATURES
        outputs = NUM_ALTERNATIVES + len(self.levels) + 1
        self.slot_proj = nn.Linear(config.hidden_size, SLOTS * SLOT_WIDTH)
        self.shared_proj = nn.Linear(config.hidden_size, SHARED_WIDTH)
        self.point_mlp = FeedForward(point_width, POINT_HIDDEN, outputs)
        self.covariate_mlp = None
        if config.num_future_covariates:
            width = config.hidden_size
            self.covariate_proj = nn.Linear(COVARIATE_WIDTH * config.num_future_covariates + point_width + 2, width)
            self.covariate_mlp = FeedForward(2 * width, 2 * width, outputs, last=ZeroLinear)
        self.mixer = None
        if config.whole_history:
            self.neighbour_proj = nn.Linear(config.hidden_size, SLOTS * SLOT_WIDTH)
            self.mixer_proj = nn.Linear(config.hidden_size, MIXER_WIDTH)
            self.mixer = CandidateMixer(point_width + MIXER_WIDTH, outputs - NUM_ALTERNATIVES)
        self.refiner = Refiner(config, HIDDEN + MIXER_WIDTH + QUERY_FEATURES) if config.refiner_size else None

    @torch.no_grad()
    def widen_bands(self, factor: float) -> None:
        """Move every quantile `factor` times as far from the median, in scaled units."""
        if self.refiner is None:
            self.point_mlp.down_proj.bias[NUM_ALTERNATIVES + 1] += 2 * math.log(factor)
        else:
            self.refiner.widen_bands(factor)

    def forward(self, hidden_states: Tensor, tokens: Tokens) -> Tensor:
        """Scaled quantiles (R, H, Q) in at least float32, from `hidden_states` (R, N, hidden)."""
        return self.read(hidden_states, HeadInputs.of(tokens))

    def read(self, hidden_states: Tensor, inputs: HeadInputs) -> Tensor:
        """`forward` on just the tensors that it needs. An export starts from these."""
        return self.read_stages(hidden_states, inputs)[-1]

    def read_stages(self, hidden_states: Tensor, inputs: HeadInputs) -> list[Tensor]:
        """The quantiles from the windows, and then the refiner's if there is one."""
        queries, dtype = inputs.queries, inputs.last.dtype
        own, shared, for_mixer = self._read_network(hidden_states, inputs)
        if inputs.candidates is not None:
            own = own * inputs.candidates.slot_share
        point = torch.cat([own, shared, queries.read(inputs.slot_features)], -1).to(hidden_states.dtype)
        adjustment = self.point_mlp(point).to(dtype)
        if self.covariate_mlp is not None:
            # A time sees only its own covariates, which keeps it independent of the other times queried.
            known = torch.cat([inputs.future_covariates.to(point), _phase(queries).to(point), point], -1)
            context = queries.read_tokens(hidden_states)
            adjustment = adjustment + self.covariate_mlp(torch.cat([self.covariate_proj(known).tanh(), context], -1))

        last, error_scale = (queries.read(x[..., None]) for x in (inputs.last, inputs.error_scale))
        gates = 0.25 * (shared[..., :NUM_ALTERNATIVES] + adjustment[..., :NUM_ALTERNATIVES])
        # The mean is far from a trending series, so its gate starts shut and opens only as far as the errors are large.
        gates = torch.cat([0.2 + gates[..., :-1], gates[..., -1:] * error_scale], -1)
        centre = last + (gates * queries.read(inputs.alternatives)).sum(-1, keepdim=True)
        adjustment = adjustment[..., NUM_ALTERNATIVES:]
        if self.mixer is not None:
            # A time that is absent reads nothing, not even a scale.
            point, error_scale = torch.cat([point, for_mixer.to(point.dtype)], -1), error_scale.clamp(min=1e-3)
            centre, error_scale, further, mixed = self.mixer(point, centre, error_scale, inputs.candidates)
            adjustment = adjustment + further

        shift, widen, shape = adjustment.tensor_split((1, 2), -1)
        median = centre + 0.5 * error_scale * (own[..., :1] + shift)
        log_width = 0.25 * own[..., 1:2] + 0.5 * (shared[..., NUM_ALTERNATIVES, None] + widen) + 0.5
        steps = median.new_tensor(self.scores).diff() * softplus(0.5 * shape)
        offsets = pad(steps.cumsum(-1), (1, 0))
        offsets = offsets - offsets[..., self.levels.index(0.5), None]
        quantiles = median + error_scale * log_width.clamp(max=8).exp() * offsets
        if self.refiner is None or inputs.candidates is None:
            return [quantiles]
        features = torch.cat([mixed.to(dtype), for_mixer, inputs.candidates.query_features.clamp(-6, 6)], -1)
        return [quantiles, self.refiner(quantiles, features, inputs.refiner_inputs)]

    def _read_network(self, hidden_states: Tensor, inputs: HeadInputs) -> list[Tensor]:
        """What the tokens say of each queried time: its slot's outputs, the shared ones, and those for the mixer."""
        queries, neighbours, dtype = inputs.queries, inputs.neighbours, inputs.last.dtype
        by_token = self.shared_proj(hidden_states)
        sources = [(queries, self.slot_proj)]
        if neighbours is not None:
            # Adjacent windows fade into each other, so that the forecast has no seam between them.
            by_token = torch.cat([by_token, self.mixer_proj(hidden_states)], -1)
            own_window = SlotMap(queries.cell, queries.share - neighbours.share)
            sources = [(own_window, self.slot_proj), (neighbours, self.neighbour_proj)]
        parts = [
            torch.cat(
                [
                    slots.read(projection(hidden_states).unflatten(-1, (SLOTS, SLOT_WIDTH)).to(dtype)),
                    slots.read_tokens(by_token.to(dtype)),
                ],
                -1,
            )
            for slots, projection in sources
        ]
        return list(sum(parts[1:], parts[0]).tensor_split((SLOT_WIDTH, SLOT_WIDTH + SHARED_WIDTH), -1))


def _phase(queries: SlotMap) -> Tensor:
    """The point of its window that each queried time falls on, as a unit vector (R, H, 2)."""
    angle = queries.cell % SLOTS * (2 * torch.pi / SLOTS)
    return (torch.stack([angle.cos(), angle.sin()], -1) * queries.share[..., None]).sum(2)
