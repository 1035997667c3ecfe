"""Places the shards on Ray's nodes, finds them again, and runs functions on those nodes."""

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
    FoundShard,
    Manifest,
    MissingShardError,
    Shard,
    find_leftovers,
    index_exists_error,
    remove_leftovers,
    survey,
)
from lshdb.errors import Error, FormatError, NotFoundError, StateError

Future = Any  # a Ray object reference

# How often a call is retried if its actor dies. There is a limit since the call may be the cause.
_RETRIES = 10

# An actor reserves no CPU, or the tasks that feed it could find none left.
_Actor: Any = ray.remote(num_cpus=0, max_restarts=-1, max_task_retries=_RETRIES)(Shard)


@ray.remote
def _task(function: Callable[..., Any], *arguments: Any) -> Any:
    """Calls any function as a Ray task, so that each need not be declared remote."""
    return function(*arguments)


def task(function: Callable[..., Any], *arguments: Any, **options: Any) -> Future:
    """Starts `function(*arguments)` as a Ray task, and returns a future of its result.

    Ray waits for any futures among the arguments, and passes their values. `options` are Ray's.
    """
    return _task.options(name=f"lshdb.{function.__name__}", **options).remote(function, *arguments)


def scatter(function: Callable[..., Any], count: int, *arguments: Any) -> list[Future]:
    """Starts a task whose function returns `count` values, and returns a future for each."""
    if count == 1:  # Ray unpacks a result only if it has two or more values.
        return [task(wraps(function)(lambda *given: function(*given)[0]), *arguments)]
    return list(task(function, *arguments, num_returns=count))


def cpus() -> int:
    """Returns the number of CPUs in the whole Ray cluster."""
    return int(ray.cluster_resources().get("CPU", 1))


def _pinned_to(node: str) -> NodeAffinitySchedulingStrategy:
    """Returns the scheduling strategy that runs a task or an actor on this node or not at all."""
    return NodeAffinitySchedulingStrategy(node, soft=False)


def _task_on_node(
    node: str, function: Callable[..., Any], *arguments: Any, **options: Any
) -> Future:
    """Starts a short task on a node. It reserves no CPU, so it runs however busy the node is."""
    return task(function, *arguments, scheduling_strategy=_pinned_to(node), num_cpus=0, **options)


def _call_and_close(shard: Shard, function: Callable[..., Any], *arguments: Any) -> Any:
    """Opens the shard's index, returns `function(index, *arguments)`, and closes it again."""
    try:
        return shard.call(function, *arguments)
    finally:
        shard.close()


def unwrapping_errors(wait: Callable[[Any], Any], futures: Any) -> Any:
    """Returns `wait(futures)`, and raises a failed task's own exception in place of Ray's."""
    try:
        return wait(futures)
    except RayTaskError as error:
        raise error.cause from error


def value(future: Future) -> Any:
    """Waits for a future and returns its value, or raises the exception that its task raised."""
    return unwrapping_errors(ray.get, future)


def _value_from_node(future: Future, what: str) -> Any:
    """Waits for a future that needs a certain node, and returns its value.

    If Ray itself fails, it raises `MissingShardError`, which says that `what` cannot be reached.
    """
    try:
        return value(future)
    except RayError as error:
        raise MissingShardError(
            f"{what} cannot be reached ({type(error).__name__}); if a node has restarted, open "
            "the index again"
        ) from error


class Cluster:
    """The shards of one index, with the Ray actor that serves each on its node.

    A pickled copy uses the same actors, but does not own them: closing it leaves them running.
    """

    def __init__(self, path: str, manifest: Manifest, nodes: list[str]) -> None:
        self.path, self.nodes, self.closed = path, nodes, False
        self.shards = [Shard(path, manifest, number) for number in range(len(nodes))]
        self.actors = [
            _Actor.options(scheduling_strategy=_pinned_to(node)).remote(path, manifest, number)
            for number, node in enumerate(nodes)
        ]
        self._owned, self._session = self.actors, session()

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _owned=[], _session=session())

    def __len__(self) -> int:
        return len(self.shards)

    def send(self, number: int, function: Callable[..., Any], *arguments: Any) -> Future:
        """Starts `function(index, *arguments)` in a shard's actor, and returns a future of it."""
        self._require_open()
        return self.actors[number].call.remote(function, *arguments)

    def beside(
        self, number: int, function: Callable[..., Any], *arguments: Any, **options: Any
    ) -> Future:
        """Starts `function(index, *arguments)` as a task on a shard's node; returns its future.

        Use it in place of `send` for a long read, which would hold up the actor. `options` are
        Ray's.
        """
        self._require_open()
        shard, node = self.shards[number], _pinned_to(self.nodes[number])
        return task(
            _call_and_close, shard, function, *arguments, scheduling_strategy=node, **options
        )

    def result(self, future: Future, *numbers: int) -> Any:
        """Waits for a future, and returns its value.

        `numbers` are the shards on which it depends, to be named in a `MissingShardError`. If none
        is given, it may depend on any.
        """
        self._require_open()
        names = " or ".join(map(str, sorted(set(numbers))))
        shard = f"shard {names}" if names else "a shard"
        return _value_from_node(future, f"{shard} of {self.path}")

    def call(self, number: int, function: Callable[..., Any], *arguments: Any) -> Any:
        """Runs `function(index, *arguments)` in a shard's actor, and returns its result."""
        return self.result(self.send(number, function, *arguments), number)

    def call_all(self, function: Callable[..., Any], *arguments: Any) -> list[Any]:
        """Runs `function(index, *arguments)` on all shards at once, and returns each result."""
        return self.gather(
            {number: self.send(number, function, *arguments) for number in range(len(self))}
        )

    def call_each(
        self, function: Callable[..., Any], shares: dict[int, Any], *arguments: Any
    ) -> list[Any]:
        """Runs `function(index, share, *arguments)` at once on each shard that has a share."""
        return self.gather(
            {
                number: self.send(number, function, share, *arguments)
                for number, share in shares.items()
            }
        )

    def gather(self, futures: dict[int, Future]) -> list[Any]:
        """Waits for futures, given by the number of their shard, and returns their values.

        It raises the first failure only when all have ended, so no write lands after the error.
        """
        results, failures = [], []
        for number, future in futures.items():
            try:
                results.append(self.result(future, number))
            except Exception as error:
                failures.append(error)
        if failures:
            raise failures[0]
        return results

    def _require_open(self) -> None:
        """Raises `StateError` if the index is closed, or its connection to Ray has ended."""
        if self.closed:
            raise StateError(f"the index {self.path} is closed")
        if session() != self._session:
            raise StateError(f"the Ray session that opened {self.path} has ended; open it again")

    def close(self) -> None:
        """Stops the actors, unless this is a pickled copy, and refuses all further calls."""
        with suppress(StateError):
            self._require_open()
            for actor in self._owned:
                ray.kill(actor)
        self.closed = True


def session() -> tuple[str, str]:
    """Returns a value that tells this process's connection to Ray from any earlier one.

    Raises `StateError` if the process is not connected.
    """
    # Left to itself, Ray would start a cluster of this one machine and put every shard there.
    if not ray.is_initialized():
        raise StateError("lshdb.distributed needs a Ray cluster: call ray.init() first")
    context = ray.get_runtime_context()
    return context.get_node_id(), context.get_job_id()


def _survey(path: str) -> dict[str, tuple[str, list[FoundShard]]]:
    """Returns, by node id, the host name and the shards under `path` of each eligible node.

    A node is eligible if it is alive, has a CPU, and has any variable with which the path begins.
    """
    session()
    alive = [node for node in ray.nodes() if node["Alive"]]
    nodes = [node["NodeID"] for node in alive if node["Resources"].get("CPU", 0) >= 1]
    futures = {node: _task_on_node(node, survey, path) for node in nodes}
    reports = {node: _value_from_node(future, f"node {node}") for node, future in futures.items()}
    return {node: report for node, report in reports.items() if report is not None}


def create(path: str, count: int, config: Config) -> Cluster:
    """Makes an index of `count` empty shards, placed on the nodes in turn, and returns them.

    The index exists once every shard has its marker, so those come last. Until then it holds no
    set, and another `create` takes its place.
    """
    hosts = _clear_unfinished(path)
    if not hosts:
        raise StateError(f"no Ray node can hold {path}: that takes a CPU, and any $VARIABLE set")
    nodes = list(islice(cycle(hosts), count))
    manifest = Manifest(uuid.uuid4().hex, tuple(hosts[node] for node in nodes))
    made = Cluster(path, manifest, nodes)
    try:
        made.gather(
            {number: actor.create.remote(config) for number, actor in enumerate(made.actors)}
        )
        made.gather({number: actor.mark.remote() for number, actor in enumerate(made.actors)})
    except BaseException as error:
        made.close()
        if isinstance(error, Error):  # After any other failure, actors may still be at work.
            with suppress(Error):
                _clear_unfinished(path)
        raise
    return made


def _clear_unfinished(path: str) -> dict[str, str]:
    """Removes what an unfinished `create` left, and returns the eligible nodes' host names by id.

    If there is a whole index, or any node has a set there, it raises and removes nothing.
    """
    reports = _survey(path)
    seen = {(found.manifest, found.number) for _, shards in reports.values() for found in shards}
    marked = Counter(manifest for manifest, _ in seen)
    if any(count == len(manifest.hosts) for manifest, count in marked.items()):
        raise index_exists_error(path)
    futures = {node: _task_on_node(node, find_leftovers, path) for node in reports}
    with_leftovers = [node for node in reports if _value_from_node(futures[node], f"node {node}")]
    for node in with_leftovers:  # One at a time, since they may share a disk.
        _value_from_node(_task_on_node(node, remove_leftovers, path), f"node {node}")
    return {node: host for node, (host, _) in reports.items()}


def find(path: str) -> Cluster:
    """Locates every shard of the index at `path` on the live nodes, and starts their actors.

    Raises `NotFoundError` if there is no index, `MissingShardError` if a shard is missing, and
    `FormatError` if there are shards of several indexes, or two copies of one shard.
    """
    seen = [(node, found) for node, (_, shards) in _survey(path).items() for found in shards]
    manifests = {found.manifest for _, found in seen}
    if not manifests:
        raise NotFoundError(f"no live Ray node has a sharded index at {path}")
    if len(manifests) > 1:
        raise FormatError(f"{path} holds shards of {len(manifests)} different indexes")
    [manifest] = manifests
    nodes = []
    for number, host in enumerate(manifest.hosts):
        holders = {node: found.copy for node, found in seen if found.number == number}
        if not holders:
            raise MissingShardError(
                f"shard {number} of {path}, made on {host}, is missing: no live Ray node has it"
            )
        if len(set(holders.values())) > 1:
            raise FormatError(f"two nodes have a copy of shard {number} of {path}; remove one")
        # Several holders share one disk, so the shards are spread among them.
        nodes.append(list(holders)[number % len(holders)])
    return Cluster(path, manifest, nodes)
