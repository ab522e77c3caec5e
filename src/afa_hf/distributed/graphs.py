"""Add tasks to a Dask graph, in time that stays short with thousands of partitions."""

import uuid
from collections.abc import Callable, Iterable, Sequence
from operator import getitem
from typing import Any

import dask
import dask.dataframe as dd
import pandas as pd
from dask.delayed import Delayed
from dask.highlevelgraph import HighLevelGraph
from dask.task_spec import Task, TaskRef


def map_tasks(function: Callable[..., Any], calls: Iterable[Sequence[Any]]) -> list[Delayed]:
    """`[delayed(function)(*call) for call in calls]`, as one layer of the graph.

    `delayed` makes a layer for each call, and copies the list of all earlier layers into each.
    """
    name = f"{function.__name__.strip('_')}-{uuid.uuid4().hex}"
    sources: dict[Any, Any] = {}
    layer: dict[Any, Task] = {}
    for number, call in enumerate(calls):
        sources |= {each.__dask_layers__(): each for each in call if isinstance(each, Delayed)}
        arguments = (TaskRef(each.key) if isinstance(each, Delayed) else each for each in call)
        layer[name, number] = Task((name, number), function, *arguments)
    graph = HighLevelGraph.from_collections(name, layer, dependencies=list(sources.values()))
    return [Delayed(key, graph, layer=name) for key in layer]


def unzip(pairs: Sequence[Delayed]) -> tuple[list[Delayed], list[Delayed]]:
    return map_tasks(getitem, ((pair, 0) for pair in pairs)), map_tasks(getitem, ((pair, 1) for pair in pairs))


def as_constant(value: Any) -> Delayed:
    """One key of the graph, which Dask neither looks into nor copies for each task."""
    return dask.delayed(value, traverse=False)


class Graph(dict):
    """All the tasks behind some results. Given the results one by one, Dask would walk the whole graph for each."""

    def __init__(self, results: Sequence[Delayed]) -> None:
        graphs = {id(result.dask): result.dask for result in results}
        super().__init__(HighLevelGraph.merge(*graphs.values()).to_dict())
        self.token = uuid.uuid4().hex

    def __dask_tokenize__(self) -> str:
        return self.token


def from_parts(parts: Sequence[Delayed], meta: pd.DataFrame) -> dd.DataFrame:
    return dd.from_graph(Graph(parts), meta, (None,) * (len(parts) + 1), [part.key for part in parts], "afa")
