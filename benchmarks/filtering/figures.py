"""Redraw the papers' figures for docs/method.md, with the paper's layer trained on the paper's oscillator."""

import argparse
import copy
from dataclasses import replace
from pathlib import Path

import numpy as np
import torch
from matplotlib import rcParams
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from afa_hf import afa_attention
from afa_hf.data.writing import atomic_path
from afa_hf.model.attention.isotropic import isotropic_attention
from afa_hf.model.attention.pairs import Pairs
from afa_hf.training.simulators import OSCILLATOR, Simulation
from benchmarks.filtering.filters_learned import PaperLayer, SoftmaxAttention, standardise, train

# A wide start shows the spiral.
SYSTEM = replace(OSCILLATOR, initial_cov=64 * np.eye(2))
LENGTH, STEPS, STAGES = 100, 250, (0, 10, 249)
TRUTH, READING, ESTIMATE = "#222222", "#999999", "#1f6fb4"


class Example:
    """The record to draw, standardised like the training records."""

    def __init__(self, run: Simulation, training: Simulation) -> None:
        typical = np.linalg.norm(run.signal[:, 0], axis=-1).argsort()[len(run.signal) // 2]
        self.readings, self.times = (x[typical, None] for x in standardise(run, training))
        self.signal, self.scale = run.signal[typical], training.readings.std()

    def draw(self, axes: Axes, title: str) -> None:
        axes.plot(*self.signal.T, color=TRUTH, linewidth=1, label="true state")
        axes.set(title=title, aspect="equal")

    def points(self, standard: torch.Tensor) -> np.ndarray:
        return self.scale * standard.reshape(-1, 2).numpy().T


def trajectory(layer: PaperLayer, example: Example) -> Figure:
    figure = Figure(figsize=(6.5, 4), layout="constrained")
    axes = figure.subplots()
    axes.plot(*example.points(example.readings), ".", color=READING, label="readings")
    example.draw(axes, "One-step predictions, learned from the readings alone")
    axes.plot(*example.points(layer(example.readings, example.times)), color=ESTIMATE, label="predicted")
    axes.legend(frameon=False)
    return figure


def transported(stages: dict[int, PaperLayer], example: Example) -> Figure:
    figure = Figure(figsize=(9, 2.8), layout="constrained")
    for axes, (step, layer) in zip(figure.subplots(1, 3, sharex=True, sharey=True), stages.items(), strict=True):
        example.draw(axes, f"after {step} training steps")
        for row in (20, 40, 60, 80):
            lags = example.times[:, row, None] - example.times[:, : row + 1]
            cloud = layer.read(layer.carry(layer.embed(example.readings[:, : row + 1]), lags))
            (dots,) = axes.plot(*example.points(cloud), ".", markersize=3, alpha=0.6)
            axes.plot(*example.signal[row], "o", color=dots.get_color(), markeredgecolor=TRUTH, zorder=3)
    return figure


def attention(layer: PaperLayer, softmax: SoftmaxAttention, example: Example) -> Figure:
    tokens = layer.embed(example.readings)[:, None]
    pairs = Pairs(example.times, None, causal=True)
    weights = {"AFA": isotropic_attention(tokens, tokens, tokens, pairs, layer.dynamics(), "robust")[1][0, 0]}
    hidden, mask = softmax.tokens(example.readings, example.times)
    for number, block in enumerate(softmax.layers, start=1):
        weights[f"softmax, layer {number}"] = block.self_attn(*[block.norm1(hidden)] * 3, attn_mask=mask)[1][0]
        hidden = block(hidden, mask, is_causal=True)
    figure = Figure(figsize=(9, 3), layout="constrained")
    for axes, (title, matrix) in zip(figure.subplots(1, 3, sharey=True), weights.items(), strict=True):
        image = axes.imshow(matrix, cmap="Blues", norm="log", vmin=1e-4, vmax=1, interpolation="nearest")
        axes.set(title=title, xlabel="key")
    figure.axes[0].set_ylabel("query")
    figure.colorbar(image, ax=figure.axes, label="weight", shrink=0.8)
    return figure


def iterated_smoothing(layer: PaperLayer, example: Example) -> Figure:
    figure = Figure(figsize=(9, 2.8), layout="constrained")
    panels = dict(zip((0, 1, 4), figure.subplots(1, 3, sharex=True, sharey=True), strict=True))
    states = layer.embed(example.readings)[:, None]
    for count in range(max(panels) + 1):
        if count in panels:
            points = example.points(layer.read(states) if count else example.readings)
            name = f"smoothed {count} time{'s' * (count > 1)}" if count else "readings"
            example.draw(panels[count], f"{name}: squared error {np.mean((points.T - example.signal) ** 2):.2f}")
            panels[count].plot(*points, color=ESTIMATE, linewidth=1)
        states = afa_attention(states, states, states, example.times, layer.dynamics(), causal=False)
    return figure


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", nargs="?", type=Path, default=Path(__file__).parents[2] / "docs/figures")
    folder = parser.parse_args().folder
    rng = np.random.default_rng(0)
    torch.manual_seed(0)
    training = SYSTEM.simulate(128, LENGTH, rng)
    example = Example(SYSTEM.simulate(16, LENGTH, rng), training)

    layer, softmax = PaperLayer(2), SoftmaxAttention(2, LENGTH, layers=2)
    stages = {step: copy.deepcopy(layer) for step in train(layer, training, STEPS) if step in STAGES}
    list(train(softmax, training, STEPS))

    rcParams.update({"font.size": 9, "axes.titlesize": 9, "axes.spines.top": False, "axes.spines.right": False})
    with torch.no_grad():
        figures = {
            "trajectory": trajectory(layer, example),
            "transported": transported(stages, example),
            "attention": attention(layer, softmax, example),
            "smoothing": iterated_smoothing(layer, example),
        }
    folder.mkdir(parents=True, exist_ok=True)
    for name, figure in figures.items():
        with atomic_path(folder / f"{name}.png") as path:
            figure.savefig(path, dpi=100)


if __name__ == "__main__":
    main()
