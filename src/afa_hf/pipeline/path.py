"""The one path that every series takes: through the transforms, to a model's runner, and back."""

import threading
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from itertools import groupby
from typing import Any

from tqdm.auto import tqdm

from afa_hf.data.series import Group, Series
from afa_hf.transforms.angles import Angle
from afa_hf.transforms.base import Answer, Context, Request, Transform
from afa_hf.transforms.bounds import Bounds
from afa_hf.transforms.cleaning.transform import Cleaning
from afa_hf.transforms.cleaning.wild_reading import WildReading
from afa_hf.transforms.covariates.transform import CovariateEffect
from afa_hf.transforms.related.newcomers import Newcomer
from afa_hf.transforms.related.transform import RelatedEffect
from afa_hf.transforms.second_opinion import SecondOpinion
from afa_hf.transforms.totals import RunningTotal

# Applied in this order, and inverted in the opposite one.
TRANSFORMS: tuple[type[Transform], ...] = (
    Bounds,
    WildReading,
    Newcomer,
    SecondOpinion,
    Angle,
    RunningTotal,
    CovariateEffect,
    Cleaning,
    RelatedEffect,
)

# Fitted transforms and whole distributions take several times the memory of the result, and regressions far more.
REQUESTS_AT_ONCE, REGRESSIONS_AT_ONCE = 1024, 64


def answer_requests(
    requests: Sequence[Request], runner: Callable[[Sequence[Request]], Sequence[Answer]], context: Context
) -> Iterator[Any]:
    """The answer to each request in turn. The requests of one group must be neighbours."""
    has_regressions = context.holidays or (context.learns_covariates and any(one.group.covariates for one in requests))
    size = REGRESSIONS_AT_ONCE if has_regressions else REQUESTS_AT_ONCE
    findings = defaultdict(list)
    # The bars of a cluster's workers would overwrite each other.
    hidden = None if len(requests) > size and threading.current_thread() is threading.main_thread() else True
    with tqdm(total=len(requests), unit="series", delay=1, leave=False, disable=hidden) as progress:
        for chunk in _whole_groups(requests, size):
            prepared, fitted = apply_transforms(chunk, context)
            for answer, transforms in zip(runner(prepared), fitted, strict=True):
                for transform in reversed(transforms):
                    answer = transform.invert(answer)
                    if transform.finding is not None:
                        findings[type(transform)].append(transform.finding)
                yield answer
            progress.update(len(chunk))
    for kind, found in findings.items():
        kind.report(found)


def apply_transforms(requests: Sequence[Request], context: Context) -> tuple[list[Request], list[list[Transform]]]:
    """The requests as a model is given them, and the transforms that were fitted to each."""
    prepared: list[Request] = list(requests)
    fitted: list[list[Transform]] = [[] for _ in requests]
    for kind in TRANSFORMS:
        for index, transform in enumerate(kind.fit_all(prepared, context)):
            if transform is not None:
                prepared[index] = transform.apply(prepared[index])
                fitted[index].append(transform)
    return prepared, fitted


def plain_targets(group: Group) -> list[Series]:
    """The targets as a forecaster reads them, and so as it is trained on them."""
    requests = [Request(target, group, future=target.times[-1:]) for target in group.targets]
    return [request.series for request in apply_transforms(requests, Context())[0]]


def by_group(requests: Sequence[Request]) -> Iterator[list[Request]]:
    return (list(own) for _, own in groupby(requests, lambda request: request.group))


def _whole_groups(requests: Sequence[Request], size: int) -> Iterator[list[Request]]:
    chunk: list[Request] = []
    for own in by_group(requests):
        chunk += own
        if len(chunk) >= size:
            yield chunk
            chunk = []
    if chunk:
        yield chunk
