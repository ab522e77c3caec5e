"""The model card of a saved checkpoint. Of the user's data it holds column names and summary scores, never rows."""

import hashlib
import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from importlib.metadata import version
from pathlib import Path
from typing import Any

from afa_hf.hub import snippets
from afa_hf.hub.architectures import architecture_of

CARD = "README.md"
# Where the card goes in a folder whose README.md is the user's own.
SECOND_CARD = "MODEL_CARD.md"
MAX_SCORE_ROWS = 60

_CHECKSUM_LINE = "<!-- Written by afa_hf, which replaces this file only while it is unedited. Checksum "


@dataclass(frozen=True)
class TrainingReport:
    """What a run has to say in its card.

    Attributes:
        settings: how the model was trained.
        scores: a row for each target and method, baselines included.
        scores_note: our own Markdown on how the scores were measured, or on why there are none.
    """

    settings: Mapping[str, Any] = field(default_factory=dict)
    scores: Sequence[Mapping[Any, Any]] = ()
    scores_note: str = "No scores were recorded when this checkpoint was saved."


def render_card(model: Any, checkpoint: str, report: TrainingReport | None = None) -> str:
    """The card of `model`, with snippets that load it from `checkpoint`."""
    config, report = model.config, report or TrainingReport()
    architecture = architecture_of(model)
    facts = {name: getattr(config, name) for name in architecture.card_fields}
    facts |= {"parameters": model.num_parameters(), "format_version": config.format_version}
    versions = ", ".join(f"{name} {version(name)}" for name in ("afa-hf", "transformers", "torch"))
    sections = [
        _metadata(architecture.task, *architecture.tags),
        f"# Adaptive Filter Attention {architecture.noun}",
        architecture.summary,
        "## Use",
        *architecture.usage(config, checkpoint),
        "## Model",
        _settings_table(facts),
        "## Training",
        _settings_table(report.settings) or "No settings were recorded when this checkpoint was saved.",
        f"Saved with {versions}.",
        "## Scores",
        report.scores_note,
        _scores_table(report.scores),
    ]
    return _with_checksum("\n\n".join(filter(None, sections)) + "\n\n")


def retarget_card(card: str, checkpoint: str) -> str:
    """`card` with its snippets loading from `checkpoint`."""
    if _checksum_matches(card):
        return _with_checksum(snippets.point_at(card.rpartition(_CHECKSUM_LINE)[0], checkpoint))
    return snippets.point_at(card, checkpoint)


def is_generated(path: Path) -> bool:
    """Whether `path` is a card of ours that nobody has edited, so that nothing is lost by replacing it."""
    return path.is_file() and _checksum_matches(path.read_text("utf-8", errors="replace"))


def _metadata(task: str, *tags: str) -> str:
    listed = ", ".join(("afa", "time-series", *tags))
    return f"---\nlibrary_name: transformers\npipeline_tag: {task}\ntags: [{listed}]\n---"


def _settings_table(settings: Mapping[str, Any]) -> str:
    rows = [(name, value) for name, value in settings.items() if value is not None]
    return _table(("setting", "value"), rows) if rows else ""


def _scores_table(scores: Sequence[Mapping[Any, Any]]) -> str:
    if not scores:
        return ""
    table = _table(list(scores[0]), [row.values() for row in scores[:MAX_SCORE_ROWS]])
    hidden = len(scores) - MAX_SCORE_ROWS
    return f"{table}\n\n{hidden:,} more rows are left out." if hidden > 0 else table


def _table(header: Sequence[str], rows: Iterable[Iterable[Any]]) -> str:
    lines = [header, ["---"] * len(header), *(map(_cell, row) for row in rows)]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def _cell(value: Any) -> str:
    match value:
        case bool():
            return "yes" if value else "no"
        case int():
            return f"{value:,}"
        case float():
            return "-" if math.isnan(value) else f"{value:,.0f}" if 1e4 <= abs(value) < 1e12 else f"{value:.4g}"
        case list() | tuple():
            return ", ".join(map(_cell, value))
    # Markdown interprets nothing inside a code span.
    return f"`{snippets.escape(str(value)) or ' '}`"


def _with_checksum(body: str) -> str:
    return f"{body}{_CHECKSUM_LINE}{hashlib.sha256(body.encode()).hexdigest()[:16]} -->\n"


def _checksum_matches(card: str) -> bool:
    return card == _with_checksum(card.rpartition(_CHECKSUM_LINE)[0])
