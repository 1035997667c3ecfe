"""`lshdb tune`."""

import shlex
from typing import Any

import click

from lshdb.cli import flags, output, reporting


def _bands_option(name: str) -> flags.Decorator:
    """Returns a decorator that adds the repeatable flag `name`, whose values are bands to try."""
    text = "Bands to try, in place of the usual seven.  Repeatable."
    return click.option(name, type=flags.parse_bands, multiple=True, metavar="KxL", help=text)


def _count_option(name: str, default: int, help: str, least: int = 1) -> flags.Decorator:
    """Returns a decorator that adds the flag `name`, for a whole number of `least` or more."""
    text = f"{help}  [default: {default}]"
    return click.option(name, type=click.IntRange(least), default=default, metavar="N", help=text)


@click.command()
@flags.index
@_count_option("--sample", 10_000, "Sets to sample.", least=10)
@_count_option("--queries", 200, "How many of them to hold out as queries.")
@_count_option("-k", 10, "ALSH is judged on the top N by containment.")
@click.option(
    "--threshold",
    type=click.FloatRange(0, 1, min_open=True),
    default=0.8,
    show_default=True,
    help="MinHash is judged on the sets of at least this Jaccard similarity.",
)
@click.option(
    "--recall", type=click.FloatRange(0, 1), default=0.95, show_default=True, help="The aim."
)
@_bands_option("--minhash")
@_bands_option("--alsh")
@click.option("--plot", type=click.Path(dir_okay=False), help="Also draw a chart, such as a.png.")
@flags.style
def tune(index: str, style: str | None, **options: Any) -> None:
    """Measure recall, latency and size for several (K, L).

    Builds trial indexes from a sample of INDEX, which is not changed, and ends with the `reindex`
    command for the cheapest tables that reach --recall.

    \b
    Example:
      lshdb tune docs.lshdb --threshold 0.7 --plot tune.png
    """
    from lshdb.jobs import tune as job

    with reporting.progress_callback() as progress:
        given = {name: value for name, value in options.items() if value != ()}
        trials, config = job.tune(index, progress=progress, **given)
    output.emit(job.Trial._fields, trials, style)
    minhash, alsh = flags.format_setting(config.minhash), flags.format_setting(config.alsh)
    command = f"lshdb reindex {shlex.quote(index)} --minhash {minhash} --alsh {alsh}"
    if style is None:
        print(f"\n{output.printable(command)}")
    else:
        output.say(command)
