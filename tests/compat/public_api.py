"""Prints the public names with their arguments: python tests/compat/public_api.py"""

import dataclasses
import inspect
from importlib import import_module

MODULES = ("lshdb", "lshdb.sketch", "lshdb.recovery", "lshdb.distributed")
NOT_CONSTRUCTED = {"Index", "Snapshot", "Transaction", "ShardedIndex", "FeatureChange"}
PROTOCOLS = {"__contains__", "__enter__", "__getitem__", "__iter__", "__len__"}


def arguments(function):
    given = inspect.signature(function).parameters.values()
    bare = [p.replace(annotation=p.empty) for p in given if p.name not in ("self", "cls")]
    return str(inspect.Signature(bare))


def members(kind):
    ours = [base for base in reversed(kind.__mro__) if base.__module__.startswith("lshdb")]
    found = {name: member for base in ours for name, member in vars(base).items()}
    if dataclasses.is_dataclass(kind):
        found |= dict.fromkeys(field.name for field in dataclasses.fields(kind))
    for name, member in sorted(found.items()):
        function = getattr(member, "__func__", member)
        if name in ("__init__", "__new__"):
            if kind.__name__ not in NOT_CONSTRUCTED:
                yield arguments(function).replace("_cls, ", "")
        elif name in PROTOCOLS or not name.startswith("_"):
            yield f".{name}{arguments(function) if hasattr(function, '__code__') else ''}"


def lines():
    for module in map(import_module, MODULES):
        for name in sorted(module.__all__):
            item, prefix = getattr(module, name), f"{module.__name__}.{name}"
            if not inspect.isclass(item):
                yield prefix + arguments(item)
                result = inspect.signature(item).return_annotation
                if inspect.isclass(result) and result.__name__ not in module.__all__:
                    fields = (member for member in members(result) if member.startswith("."))
                    yield from (f"{prefix}(){field}" for field in fields)
            elif issubclass(item, Exception):
                yield f"{prefix}: {', '.join(base.__name__ for base in item.__bases__)}"
            else:
                yield from (prefix + member for member in members(item))
    for name, command in import_module("lshdb.cli.app").app.commands.items():
        words = (w for p in command.params for w in [*p.opts, *p.secondary_opts])
        yield f"$ lshdb {name} {' '.join(words)}".strip()


if __name__ == "__main__":
    print(*lines(), sep="\n")
