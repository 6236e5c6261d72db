"""Have dask read a chunk again when it is needed, instead of holding it until then."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import dask.array as da
import xarray as xr
from dask._task_spec import Alias, GraphNode, Task, TaskRef, convert_legacy_graph
from dask.base import tokenize
from dask.core import flatten
from dask.graph_manipulation import checkpoint
from dask.highlevelgraph import HighLevelGraph


def read_after(variable: xr.Variable, results: Iterable[xr.Variable]) -> xr.Variable:
    """Return `variable` with tasks of its own, which start only once `results` are computed.

    Where a chunk both feeds a fit and waits for it, dask would keep the whole ensemble in memory.
    `dask.graph_manipulation.bind` is meant for this, but leaves slices tied to the first reading.
    """
    pending = [result.data for result in results if result.chunks is not None]
    if variable.chunks is None or not pending:
        return variable
    array = variable.data
    keys = list(flatten(array.__dask_keys__()))
    graph = convert_legacy_graph(dict(array.__dask_optimize__(array.dask, keys)))
    # Whatever is neither a task nor an alias of one is in memory already, and is shared.
    tasks = {key for key, node in graph.items() if _computes(node, graph)}
    if not tasks.issuperset(keys):
        return variable

    gate = checkpoint(*pending, split_every=False)
    token = tokenize(array.name, gate.key)
    renamed = {key: _with_token(key, token) for key in tasks}
    layer = {key: node for key, node in graph.items() if key not in tasks}
    for key, new_key in renamed.items():
        needed = {old: renamed[old] for old in graph[key].dependencies & tasks}
        node = graph[key].substitute(needed, key=new_key)
        layer[new_key] = node if needed else Task(new_key, _first, node, TaskRef(gate.key))
    name = _with_token(array.name, token)
    delayed = HighLevelGraph.from_collections(name, layer, [gate])
    return variable.copy(deep=False, data=da.Array(delayed, name, array.chunks, meta=array._meta))


def _computes(node: GraphNode | None, graph: dict[Any, GraphNode]) -> bool:
    if isinstance(node, Alias):
        return node.target != node.key and _computes(graph.get(node.target), graph)
    return isinstance(node, Task)


def _with_token(key: Any, token: str) -> Any:
    return (f"{key[0]}-{token}", *key[1:]) if isinstance(key, tuple) else f"{key}-{token}"


def _first(value: Any, _gate: None) -> Any:
    return value
