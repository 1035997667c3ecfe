"""Gathers the commands, and turns each expected failure into a message and an exit code."""

import io
import os
import sys
import warnings
from collections.abc import Sequence
from pathlib import Path

import click

import lshdb
from lshdb.cli import (
    demo,
    duplicates,
    load,
    maintain,
    output,
    peek,
    search,
    stored,
    tables,
    tune,
    update,
)
from lshdb.cli.exits import Exit, code_for
from lshdb.keywords import naming_flags

COMMANDS = [
    peek.peek,
    load.load,
    search.search,
    search.neighbors,
    stored.get,
    stored.count,
    duplicates.dedup,
    tables.match,
    tables.joins,
    duplicates.pairs,
    duplicates.clusters,
    update.add,
    update.discard,
    update.set_meta,
    update.delete,
    update.apply,
    maintain.info,
    stored.export,
    maintain.check,
    maintain.compact,
    maintain.reindex,
    maintain.migrate,
    maintain.backup,
    tune.tune,
    demo.demo,
]


class _OrderedGroup(click.Group):
    """A group whose help lists the commands in the order given, not alphabetically."""

    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(self.commands)


@click.group(
    cls=_OrderedGroup,
    commands=COMMANDS,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)
@click.version_option(lshdb.__version__, message="lshdb %(version)s")
def app() -> None:
    """A database for sets: find the stored sets that contain, or resemble, another.

    \b
    Example:
      lshdb load docs.lshdb docs.jsonl
      lshdb search docs.lshdb --text "a passage to trace"
      lshdb dedup docs.lshdb --threshold 0.8
    """


def run(args: Sequence[str] | None) -> int:
    """Runs one command, and returns its exit code.

    `args` of None stands for the process's arguments. Warnings and expected failures are printed on
    standard error, without a traceback.
    """
    for stream in ("stdout", "stderr"):
        if getattr(sys, stream) is None:  # Closed by the caller, who wants none of it.
            setattr(sys, stream, Path(os.devnull).open("w"))  # noqa: SIM115
    if isinstance(sys.stdout, io.TextIOWrapper):
        # Piped output is data: it must not depend on the locale.
        encoding = None if sys.stdout.isatty() else "utf-8"
        sys.stdout.reconfigure(encoding=encoding, errors="backslashreplace")
    try:
        with warnings.catch_warnings(), naming_flags():
            warnings.showwarning = lambda message, *_, **__: output.say(f"warning: {message}")
            code = _invoke(list(sys.argv[1:] if args is None else args))
        sys.stdout.flush()
    except BrokenPipeError:
        _discard_stdout()
        return Exit.CLOSED_PIPE
    except KeyboardInterrupt:
        output.say("interrupted")
        return Exit.INTERRUPTED
    except (lshdb.Error, OSError, MemoryError) as error:
        output.say(f"error: {'out of memory' if isinstance(error, MemoryError) else error}")
        try:
            sys.stdout.flush()
        except OSError:
            _discard_stdout()
        return code_for(error)
    return code


def _invoke(args: list[str]) -> int:
    """Parses the arguments, runs their command and returns its exit code.

    Wrong usage is explained on standard error. Any other failure is raised.
    """
    # Not `app.main`, which gives a closed pipe and Ctrl-C the same code as a missing key.
    try:
        with app.make_context("lshdb", args) as context:
            return int(app.invoke(context) or Exit.OK)
    except click.exceptions.Exit as stop:
        return stop.exit_code
    except click.ClickException as error:
        usage = io.StringIO()
        error.show(usage)
        for line in usage.getvalue().splitlines():
            output.say(line)
        return Exit.USAGE


def _discard_stdout() -> None:
    """Points standard output at the null device, so that flushing it at exit cannot fail again."""
    os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
