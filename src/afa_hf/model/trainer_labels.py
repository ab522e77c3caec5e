"""Tells the stock `Trainer` which argument of a model holds the labels.

`Trainer` takes for labels the arguments of `forward` that have "label" in their name, and a model has no other way to
name them. Finding none, it passes no targets to `compute_metrics`, and demands a loss even of windows without targets.
Forecasters in Transformers call their targets `future_values`, so here that name itself passes the test.
"""

import inspect
from collections.abc import Callable
from typing import Any, TypeVar

Forward = TypeVar("Forward", bound=Callable[..., Any])


class _LabelName(str):
    def __contains__(self, part: object) -> bool:
        return part == "label" or str(part) in str(self)


def labels_in(argument: str) -> Callable[[Forward], Forward]:
    """Decorate `forward` so that `argument` is the default of `TrainingArguments.label_names`."""

    def decorate(forward: Any) -> Any:
        signature = inspect.signature(forward)
        parameters = dict(signature.parameters)
        parameters[argument] = parameters[argument].replace(name=_LabelName(argument))
        forward.__signature__ = signature.replace(parameters=list(parameters.values()))
        return forward

    return decorate
