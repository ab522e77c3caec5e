"""Reads quantiles at the queried times from the tokens. Shapes: R series, N tokens, H times, Q levels."""

import torch
from torch import Tensor, nn
from torch.nn.functional import pad, softplus

from ..configuration_afa import AFAConfig
from ..layers import FeedForward, ZeroLinear
from ..quantiles import normal_scores
from .profiles import NUM_ALTERNATIVES, NUM_CLUES
from .timeline import SLOTS
from .token_windows import SlotMap
from .tokens import COVARIATE_WIDTH, Tokens

# Each slot's own median, its log width, and features for the shape of its distribution.
SLOT_WIDTH = 4
# What a token tells all its slots: a weight for each alternative profile, a log width, and more features.
SHARED_WIDTH = 14
POINT_HIDDEN = 32


class QuantileHead(nn.Module):
    """A median, and positive steps away from it on each side, so that quantiles cannot cross."""

    def __init__(self, config: AFAConfig) -> None:
        super().__init__()
        self.levels = tuple(config.quantile_levels)
        point_width = SLOT_WIDTH + SHARED_WIDTH + NUM_CLUES
        outputs = NUM_ALTERNATIVES + len(self.levels) + 1
        self.slot_proj = nn.Linear(config.hidden_size, SLOTS * SLOT_WIDTH)
        self.shared_proj = nn.Linear(config.hidden_size, SHARED_WIDTH)
        self.point_mlp = FeedForward(point_width, POINT_HIDDEN, outputs)
        self.covariate_mlp = None
        if config.num_future_covariates:
            width = config.hidden_size
            self.covariate_proj = nn.Linear(COVARIATE_WIDTH * config.num_future_covariates + point_width + 2, width)
            self.covariate_mlp = FeedForward(2 * width, 2 * width, outputs, last=ZeroLinear)

    def forward(self, hidden_states: Tensor, tokens: Tokens) -> Tensor:
        """Scaled quantiles (R, H, Q) in at least float32, from `hidden_states` (R, N, hidden)."""
        profiles = tokens.profiles
        return self.read(
            hidden_states,
            tokens.windows.queries,
            profiles.last,
            profiles.unit,
            profiles.alternatives,
            profiles.clues,
            tokens.future_covariates,
        )

    def read(
        self,
        hidden_states: Tensor,
        queries: SlotMap,
        last: Tensor,
        unit: Tensor,
        alternatives: Tensor,
        clues: Tensor,
        future_covariates: Tensor,
    ) -> Tensor:
        """`forward` on just the tensors that it needs, as in `Profiles` and `Tokens`. An export starts from these."""
        dtype = last.dtype
        own = queries.read(self.slot_proj(hidden_states).unflatten(-1, (SLOTS, SLOT_WIDTH)).to(dtype))
        shared = queries.read_tokens(self.shared_proj(hidden_states).to(dtype))
        point = torch.cat([own, shared, queries.read(clues)], -1).to(hidden_states.dtype)
        adjustment = self.point_mlp(point).to(dtype)
        if self.covariate_mlp is not None:
            # A time sees only its own covariates, which keeps it independent of the other times queried.
            known = torch.cat([future_covariates.to(point), _phase(queries).to(point), point], -1)
            context = queries.read_tokens(hidden_states)
            adjustment = adjustment + self.covariate_mlp(torch.cat([self.covariate_proj(known).tanh(), context], -1))

        last, unit = (queries.read(x[..., None]) for x in (last, unit))
        gates = 0.25 * (shared[..., :NUM_ALTERNATIVES] + adjustment[..., :NUM_ALTERNATIVES])
        # The mean is far from a trending series, so its gate starts shut and opens only as far as the unit is large.
        gates = torch.cat([0.2 + gates[..., :-1], gates[..., -1:] * unit], -1)
        shift, widen, shape = adjustment[..., NUM_ALTERNATIVES:].tensor_split((1, 2), -1)
        seasonal = last + (gates * queries.read(alternatives)).sum(-1, keepdim=True)
        median = seasonal + 0.5 * unit * (own[..., :1] + shift)
        log_width = 0.25 * own[..., 1:2] + 0.5 * (shared[..., NUM_ALTERNATIVES, None] + widen) + 0.5
        steps = normal_scores(self.levels, median).diff() * softplus(0.5 * shape)
        offsets = pad(steps.cumsum(-1), (1, 0))
        offsets = offsets - offsets[..., self.levels.index(0.5), None]
        return median + unit * log_width.clamp(max=8).exp() * offsets


def _phase(queries: SlotMap) -> Tensor:
    """The point of its window that each queried time falls on, as a unit vector (R, H, 2)."""
    angle = queries.cell % SLOTS * (2 * torch.pi / SLOTS)
    return (torch.stack([angle.cos(), angle.sin()], -1) * queries.share[..., None]).sum(2)
