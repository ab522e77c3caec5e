"""A small Filterformer, after Horvath, Kratsios, Limmer and Yang (2023): a network from a path to a Gaussian.

1. Pathwise attention compares the path of readings with reference paths, and weighs samples of it by the result.
2. A multilayer perceptron maps these features to a score for each of several learned Gaussians.
3. Geometric attention averages those Gaussians' means and variances, so the result is always a valid Gaussian.

This one is for a system that does not change with time. So a path is the latest `path_length` readings of one
channel, and the time itself is no input. Shapes: R reference paths, L readings in a path.
"""

import torch
from torch import Tensor, nn

from .training import latest_readings


class Filterformer(nn.Module):
    learning_rate = 0.01

    def __init__(
        self, path_length: int = 12, references: int = 8, heads: int = 2, width: int = 48, gaussians: int = 16
    ) -> None:
        super().__init__()
        self.references = nn.Parameter(torch.randn(references, path_length))
        self.similarity = nn.Sequential(
            nn.Linear(references, references), nn.GELU(), nn.Linear(references, heads), nn.Softmax(-1)
        )
        self.perceptron = nn.Sequential(
            nn.Linear(heads * path_length, width),
            nn.GELU(),
            nn.Linear(width, width),
            nn.GELU(),
            nn.Linear(width, gaussians),
        )
        self.means = nn.Parameter(torch.linspace(-3, 3, gaussians)[:, None])
        self.log_vars = nn.Parameter(torch.randn(gaussians, 1) - 2)

    def forward(self, readings: Tensor) -> tuple[Tensor, Tensor]:
        paths = latest_readings(readings, self.references.shape[1])  # (B, T, L)
        distances = torch.cdist(paths, self.references[None], p=torch.inf)  # (B, T, R) the largest gap between paths
        features = self.similarity(distances)[..., None] * paths[..., None, :]
        weights = self.perceptron(features.flatten(-2)).softmax(-1)
        return weights @ self.means, weights @ self.log_vars.exp()
