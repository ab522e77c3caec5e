"""The forecaster's network in plain torch. `modeling_afa` and `modeling_forecast` wrap it for Transformers.

Shapes: R series (batch times channels), N tokens.
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from ..attention.cache import AFACache
from ..layers import Block, FeedForward, ZeroLinear, head_clocks
from ..precision import for_network, full_precision
from ..settings import AFASettings
from .candidates import TOKEN_FEATURES
from .head import QuantileHead
from .inputs import Inputs, gather_inputs
from .timeline import SLOTS
from .tokens import TOKEN_WIDTH, Tokens, rows_to_channels, tokenize


class Backbone(nn.Module):
    """From readings to one hidden state for each window."""

    def add_modules(self, config: AFASettings, block: type[Block] = Block) -> None:
        """In place of a constructor, since a Transformers model has its own."""
        self.config: Any = config
        self.embedding = nn.Linear(TOKEN_WIDTH, config.hidden_size)
        self.embedding_mlp = FeedForward(TOKEN_WIDTH, config.hidden_size, config.hidden_size)
        self.covariate_embedding = None
        if config.num_past_covariates:
            width = 2 * config.num_past_covariates * SLOTS
            self.covariate_embedding = FeedForward(width, config.hidden_size, config.hidden_size, last=ZeroLinear)
        self.candidate_embedding = None
        if config.whole_history:
            self.candidate_embedding = FeedForward(
                TOKEN_FEATURES, config.hidden_size, config.hidden_size, last=ZeroLinear
            )
        self.channel_embedding = None
        if config.sparse_channels:
            self.channel_embedding = nn.Linear(config.num_input_channels, config.hidden_size, bias=False)
        self.layers = nn.ModuleList(block(config, index) for index in range(config.num_hidden_layers))
        self.norm = nn.LayerNorm(config.hidden_size)

    def tokenize(self, inputs: Inputs) -> Tokens:
        weight = self.norm.weight
        with full_precision(inputs.values.device):
            tokens = tokenize(inputs, self.config, torch.promote_types(weight.dtype, torch.float32))
        return for_network(tokens, weight.device, leave=("readings", "positions", "timeline", "scaler"))

    def embed(self, features: Tensor, covariates: Tensor, candidate_features: Tensor | None = None) -> Tensor:
        dtype = self.norm.weight.dtype
        # The residual stream keeps the weights' precision under autocast.
        embeds = (self.embedding(features.to(dtype)) + self.embedding_mlp(features.to(dtype))).to(dtype)
        if self.channel_embedding is not None:
            # A row's channel as a one-hot vector, scaled so that it starts as loud as the readings.
            count = self.config.num_input_channels
            identities = self.channel_embedding(count**0.5 * torch.eye(count, dtype=dtype, device=embeds.device))
            embeds = (embeds.unflatten(0, (-1, count)) + identities[:, None].to(dtype)).flatten(0, 1)
        if self.candidate_embedding is not None and candidate_features is not None:
            embeds = embeds + self.candidate_embedding(candidate_features.to(dtype))
        return embeds if self.covariate_embedding is None else embeds + self.covariate_embedding(covariates.to(dtype))

    def embed_tokens(self, tokens: Tokens) -> tuple[Tensor, Tensor]:
        """The embeddings (R, N, hidden), and their times on each head's clock (R, heads, N)."""
        times = head_clocks(tokens.windows.index, tokens.timeline.windows_per_season, self.config.num_attention_heads)
        candidate_features = None if tokens.candidates is None else tokens.candidates.token_features
        return self.embed(tokens.features, tokens.covariates, candidate_features), times

    def apply_layers(
        self,
        hidden_states: Tensor,
        times: Tensor | None,
        key_mask: Tensor,
        num_channels: int,
        output_attentions: bool = False,
        cache: AFACache | None = None,
    ) -> Tensor:
        for layer in self.layers:
            hidden_states = layer(hidden_states, times, key_mask, num_channels, output_attentions, cache=cache)
        return self.norm(hidden_states)


class PlainForecast(NamedTuple):
    quantiles: Tensor  # (B, H, C, Q) in float64


class PlainForecaster(nn.Module):
    """`AFAForTimeSeriesPrediction` with the same weights but only its quantiles, which needs no Transformers."""

    def __init__(self, config: AFASettings) -> None:
        super().__init__()
        self.config, self.model, self.head = config, Backbone(), QuantileHead(config)
        self.model.add_modules(config)

    @property
    def device(self) -> torch.device:
        return self.model.norm.weight.device

    def forward(self, past_values: Tensor, return_dict: bool = True, **inputs: Any) -> PlainForecast:
        tokens = self.model.tokenize(gather_inputs(self.config, past_values, **inputs))
        hidden_states = self.model.apply_layers(*self.model.embed_tokens(tokens), tokens.key_mask, tokens.num_channels)
        return PlainForecast(
            rows_to_channels(tokens.scaler.decode(self.head(hidden_states, tokens)), tokens.num_channels)
        )
