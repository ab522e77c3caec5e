"""Merge what the groups of a table have to say, and bring it to the process that asked."""

import logging
import re
import sys
from collections import defaultdict
from collections.abc import Iterable, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

from afa_hf.data.notes import Message, say
from afa_hf.errors import InputError

SHOWN_OF_A_KIND = 3

_QUOTED = r"(?<!\w)'[^']*'|\"[^\"]*\""
# Names are matched too, so that a number within one is passed over.
_COUNT = re.compile(rf"{_QUOTED}|(?<![\w.])(\d[\d,]*)(?= (?:series|rows|cell|infinite|estimators)\b)")


class Report(NamedTuple):
    """From one group."""

    messages: list[Message]
    has_result: bool = False
    deferred_errors: tuple[str, ...] = ()  # raised if every group has them


def conclude(about_table: Sequence[Message], reports: Sequence[Report]) -> list[Message]:
    """The messages for the whole table. Raises the error that it would have raised in memory, if any."""
    judges = [report for report in reports if report.has_result]
    if not judges:
        raise InputError(next(error for report in reports for error in report.deferred_errors))
    for error in judges[0].deferred_errors:
        if all(error in report.deferred_errors for report in judges):
            raise InputError(error)
    return merge_messages([*about_table, *(message for report in reports for message in report.messages)])


def merge_messages(messages: Iterable[Message]) -> list[Message]:
    """Messages that differ only in their counts are added up. Of others that start alike, a few are kept."""
    alike = defaultdict(list)
    for level, text in messages:
        alike[level, _COUNT.sub(lambda match: "#" if match[1] else match[0], text)].append(text)
    kinds = defaultdict(list)
    for (level, _), texts in alike.items():
        opening = re.findall(r"[^\W\d]+", re.sub(_QUOTED, "", texts[0]))[:3]
        kinds[level, *opening].append(_add_counts(texts))
    merged = []
    for (level, *_), texts in kinds.items():
        if (hidden := len(texts) - SHOWN_OF_A_KIND) > 0:
            texts[SHOWN_OF_A_KIND - 1] += f" ({hidden:,} more like this, about other series.)"
        merged += [(level, text) for text in texts[:SHOWN_OF_A_KIND]]
    return merged


def _add_counts(texts: Sequence[str]) -> str:
    counts = [[int(count.replace(",", "")) for count in _COUNT.findall(text) if count] for text in texts]
    totals = map(sum, zip(*counts, strict=True))
    return _COUNT.sub(lambda match: f"{next(totals):,}" if match[1] else match[0], texts[0])


def listen() -> str | None:
    """Have the current Dask client, if there is one, log what workers `send` to the topic that is returned."""
    if distributed := sys.modules.get("distributed"):
        with suppress(ValueError):
            client = distributed.get_client()
            client.subscribe_topic(topic := f"afa-notes-{client.id}", _on_event)
            return topic
    return None


def send(messages: Sequence[Message], topic: str | None) -> None:
    worker = current_worker()
    if worker is not None and topic is not None:
        worker.log_event(topic, list(messages))
        return
    for level, text in messages:
        if worker is not None and level >= logging.WARNING:
            # The client was made after the call, and hears only Python's own warnings.
            sys.modules["distributed"].warn(text)
        else:
            say(level, text)


def current_worker() -> Any:
    """The worker of a Dask cluster that runs this task, or None."""
    if distributed := sys.modules.get("distributed"):
        with suppress(ValueError):
            return distributed.get_worker()
    return None


def _on_event(event: tuple[float, Sequence[Message]]) -> None:
    for level, text in event[1]:
        say(level, text)
