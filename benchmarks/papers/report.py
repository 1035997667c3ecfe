"""Timing, Markdown tables and plots for the experiments."""

import io
from dataclasses import dataclass
from pathlib import Path
from statistics import median
from time import perf_counter


def timed(action, setup=tuple, repeats=5):
    """Return the median seconds of `action(*setup())`; `setup` is not timed."""
    times = []
    for _ in range(repeats):
        arguments = setup()
        start = perf_counter()
        action(*arguments)
        times.append(perf_counter() - start)
    return median(times)


@dataclass
class Report:
    plots: Path | None

    def table(self, title, header, rows):
        print(f"\n{title}\n")
        for row in (header, ["---"] * len(header), *rows):
            print("| " + " | ".join(map(_cell, row)) + " |", flush=True)

    def plot(self, name, panels, x_label, y_label, x_scale="linear", y_scale="linear"):
        """Draw `panels`, a mapping from title to a mapping from label to (xs, ys)."""
        if self.plots is None:
            return
        from matplotlib.figure import Figure
        from PIL import Image

        figure = Figure(figsize=(4 * len(panels) + 1.8, 3.2), dpi=90, layout="constrained")
        grid = figure.subplots(1, len(panels), squeeze=False)[0]
        for axes, (title, curves) in zip(grid, panels.items(), strict=True):
            for (label, (xs, ys)), marker in zip(curves.items(), "osv^D<>p", strict=False):
                axes.plot(xs, ys, marker=marker, markersize=3.5, label=label)
            axes.set(title=title, xlabel=x_label, ylabel=y_label, xscale=x_scale, yscale=y_scale)
            if x_scale == "log":
                axes.set_xticks(xs, map(str, xs))
                axes.set_xticks([], minor=True)
            axes.grid(alpha=0.3)
        figure.legend(*grid[0].get_legend_handles_labels(), loc="outside right", fontsize=8)
        drawn = io.BytesIO()
        figure.savefig(drawn, format="png")
        self.plots.mkdir(parents=True, exist_ok=True)
        Image.open(drawn).quantize(64).save(self.plots / f"papers-{name}.png", optimize=True)


def _cell(value):
    if not isinstance(value, float):
        return str(value)
    return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"
