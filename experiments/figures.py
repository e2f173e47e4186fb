"""What the experiments share: where they write, and how."""

import argparse
from pathlib import Path

from matplotlib.figure import Figure

from lipjax.cli.batch import write_figure


def arguments(description, default):
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--out", type=Path, default=Path("results") / default)
    return parser


def panels(count):
    figure = Figure(figsize=(5.4 * count, 3.8), layout="constrained")
    return figure, figure.subplots(1, count, squeeze=False)[0]


def save(figure, folder, name):
    print(*write_figure(folder, name, figure))
