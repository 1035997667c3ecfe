"""Placing the shards on Ray's nodes, finding them again, and running functions beside them."""

import uuid
from collections import Counter
from collections.abc import Callable
from contextlib import suppress
from functools import wraps
from itertools import cycle, islice
from typing import Any

import ray
from ray.exceptions import RayError, RayTaskError
from ray.util.scheduling_strategies import NodeAffinitySchedulingStrategy

from lshdb.config import Config
from lshdb.distributed.shard import (
    Manifest,
    MissingShardError,
    Shard,
    Sighting,
    clear,
    remains,
    survey,
    taken,
)
from lshdb.errors import Error, FormatError, NotFoundError, StateError

Future = Any  # a Ray object reference

_RETRIES = 10  # of a call whose actor died; not for ever, since the call may be what kills it

# An actor reserves no CPU, or the tasks that feed it could find none left.
_Actor: Any = ray.remote(num_cpus=0, max_restarts=-1, max_task_retries=_RETRIES)(Shard)


@ray.remote
def _task(function: Callable[..., Any], *arguments: Any) -> Any:
    return function(*arguments)


def task(function: Callable[..., Any], *arguments: Any, **options: Any) -> Future:
    """Starts `function(*arguments)` as a Ray task, once the futures among them have values."""
    return _task.options(name=f"lshdb.{function.__name__}", **options).remote(function, *arguments)


def scatter(function: Callable[..., Any], count: int, *arguments: Any) -> list[Future]:
    """As `task`, for a function that returns `count` values: a future for each."""
    if count == 1:  # Ray unpacks only two or more
        return [task(wraps(function)(lambda *given: function(*given)[0]), *arguments)]
    return list(task(function, *arguments, num_returns=count))


def cpus() -> int:
    return int(ray.cluster_resources().get("CPU", 1))


def _on(node: str) -> NodeAffinitySchedulingStrategy:
    return NodeAffinitySchedulingStrategy(node, soft=False)


def _errand(node: str, function: Callable[..., Any], *arguments: Any, **options: Any) -> Future:
    """A short task on a node, however busy that is."""
    return task(function, *arguments, scheduling_strategy=_on(node), num_cpus=0, **options)


def _borrow(shard: Shard, function: Callable[..., Any], *arguments: Any) -> Any:
    try:
        return shard.call(function, *arguments)
    finally:
        shard.close()


def plainly(wait: Callable[[Any], Any], futures: Any) -> Any:
    """Returns `wait(futures)`. What a function raised on its node is raised here as it was."""
    try:
        return wait(futures)
    except RayTaskError as error:
        raise error.cause from error


def value(future: Future) -> Any:
    return plainly(ray.get, future)


def result(future: Future, what: str) -> Any:
    """The `value` of a future that needs a certain node."""
    try:
        return value(future)
    except RayError as error:
        raise MissingShardError(
            f"{what} cannot be reached ({type(error).__name__}); if a node has restarted, open "
            "the index again"
        ) from error


class Cluster:
    """The shards of one index and their actors. A pickled copy uses the same actors."""

    def __init__(self, path: str, manifest: Manifest, nodes: list[str]) -> None:
        self.path, self.nodes, self.closed = path, nodes, False
        self.shards = [Shard(path, manifest, number) for number in range(len(nodes))]
        self.actors = [
            _Actor.options(scheduling_strategy=_on(node)).remote(path, manifest, number)
            for number, node in enumerate(nodes)
        ]
        self._owned, self._session = self.actors, session()

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _owned=[], _session=session())

    def __len__(self) -> int:
        return len(self.shards)

    def send(self, number: int, function: Callable[..., Any], *arguments: Any) -> Future:
        """Starts `function(index, *arguments)` in a shard's actor."""
        self._check()
        return self.actors[number].call.remote(function, *arguments)

    def beside(
        self, number: int, function: Callable[..., Any], *arguments: Any, **options: Any
    ) -> Future:
        """As `send`, but in a task on the shard's node: for long reads, which would hold it up."""
        self._check()
        shard, node = self.shards[number], _on(self.nodes[number])
        return task(_borrow, shard, function, *arguments, scheduling_strategy=node, **options)

    def result(self, future: Future, *numbers: int) -> Any:
        """The value of a future that depends on these shards; or, if none is named, on all."""
        self._check()
        names = " or ".join(map(str, sorted(set(numbers))))
        return result(future, f"{f'shard {names}' if names else 'a shard'} of {self.path}")

    def call(self, number: int, function: Callable[..., Any], *arguments: Any) -> Any:
        return self.result(self.send(number, function, *arguments), number)

    def call_all(self, function: Callable[..., Any], *arguments: Any) -> list[Any]:
        return self.gather({n: self.send(n, function, *arguments) for n in range(len(self))})

    def gather(self, futures: dict[int, Future]) -> list[Any]:
        """The results of these shards. It fails only when all have ended, so no write is late."""
        results, failures = [], []
        for number, future in futures.items():
            try:
                results.append(self.result(future, number))
            except Exception as error:
                failures.append(error)
        if failures:
            raise failures[0]
        return results

    def _check(self) -> None:
        if self.closed:
            raise StateError(f"the index {self.path} is closed")
        if session() != self._session:
            raise StateError(f"the Ray session that opened {self.path} has ended; open it again")

    def close(self) -> None:
        with suppress(StateError):
            self._check()
            for actor in self._owned:
                ray.kill(actor)
        self.closed = True


def session() -> tuple[str, str]:
    """Tells this process's connection to Ray from any earlier one."""
    # Left to itself, Ray would start a cluster of this one machine and put every shard there.
    if not ray.is_initialized():
        raise StateError("lshdb.distributed needs a Ray cluster: call ray.init() first")
    context = ray.get_runtime_context()
    return context.get_node_id(), context.get_job_id()


def _survey(path: str) -> dict[str, tuple[str, list[Sighting]]]:
    """The host name and the shards of each node that could hold one."""
    session()
    known = ray.nodes()
    nodes = [n["NodeID"] for n in known if n["Alive"] and n["Resources"].get("CPU", 0) >= 1]
    futures = {node: _errand(node, survey, path) for node in nodes}
    reports = {node: result(future, f"node {node}") for node, future in futures.items()}
    return {node: report for node, report in reports.items() if report is not None}


def create(path: str, count: int, config: Config) -> Cluster:
    """Deals new shards out to the nodes in turn.

    The index exists once every shard has its marker, so those come last. Until then it holds no
    set, and another `create` takes its place.
    """
    hosts = _make_room(path)
    if not hosts:
        raise StateError(f"no Ray node can hold {path}: that takes a CPU, and any $VARIABLE set")
    nodes = list(islice(cycle(hosts), count))
    made = Cluster(path, Manifest(uuid.uuid4().hex, tuple(map(hosts.__getitem__, nodes))), nodes)
    try:
        made.gather({n: actor.create.remote(config) for n, actor in enumerate(made.actors)})
        made.gather({n: actor.mark.remote() for n, actor in enumerate(made.actors)})
    except BaseException as error:
        made.close()
        if isinstance(error, Error):  # after any other, actors may still be at work
            with suppress(Error):
                _make_room(path)
        raise
    return made


def _make_room(path: str) -> dict[str, str]:
    """Removes what an unfinished `create` left, and returns the host of each node.

    If there is a whole index, or any node has a set there, it raises and removes nothing.
    """
    reports = _survey(path)
    seen = {(found.manifest, found.number) for _, shards in reports.values() for found in shards}
    if any(len(m.hosts) == marked for m, marked in Counter(m for m, _ in seen).items()):
        raise taken(path)
    futures = {node: _errand(node, remains, path) for node in reports}
    for node in [node for node in reports if result(futures[node], f"node {node}")]:
        result(_errand(node, clear, path), f"node {node}")  # in turn, as they may share a disk
    return {node: host for node, (host, _) in reports.items()}


def find(path: str) -> Cluster:
    """Asks every node which shards it has."""
    seen = [(node, found) for node, (_, shards) in _survey(path).items() for found in shards]
    manifests = {found.manifest for _, found in seen}
    if not manifests:
        raise NotFoundError(f"no live Ray node has a sharded index at {path}")
    if len(manifests) > 1:
        raise FormatError(f"{path} holds shards of {len(manifests)} different indexes")
    [manifest], nodes = manifests, []
    for number, host in enumerate(manifest.hosts):
        holders = {node: found.copy for node, found in seen if found.number == number}
        if not holders:
            raise MissingShardError(
                f"shard {number} of {path}, made on {host}, is missing: no live Ray node has it"
            )
        if len(set(holders.values())) > 1:
            raise FormatError(f"two nodes have a copy of shard {number} of {path}; remove one")
        nodes.append(list(holders)[number % len(holders)])
    return Cluster(path, manifest, nodes)
