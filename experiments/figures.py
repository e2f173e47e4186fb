"""What the experiments share: where they write, and how."""

import argparse
import io
from pathlib import Path

from matplotlib.figure import Figure
from PIL import Image

from lipjax.cli.batch import write_figure
from lipjax.formats.files import write_bytes

SMALL_DPI = 90
SMALL_WIDTH = 900  # pixels, at most
SMALL_COLOURS = 64


def arguments(description, default):
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--out", type=Path, default=Path("results") / default)
    return parser


def panels(count):
    width = 5.4 if count == 1 else 10
    figure = Figure(figsize=(width, 3.8 if count < 3 else 3.3), layout="constrained")
    return figure, figure.subplots(1, count, squeeze=False)[0]


def save(figure, folder, name):
    """Writes a PNG and a PDF, and in `small/` the copy that the manual shows."""
    small = folder / "small" / f"{name}.png"
    write_bytes(small, small_png(figure))
    print(*write_figure(folder, name, figure), small)


def small_png(figure):
    drawn, packed = io.BytesIO(), io.BytesIO()
    figure.savefig(drawn, format="png", dpi=min(SMALL_DPI, SMALL_WIDTH / figure.get_figwidth()))
    picture = Image.open(drawn).convert("RGB")
    # Median cut would spend the palette on the pale bands, and dull the thin lines.
    picture = picture.quantize(SMALL_COLOURS, Image.Quantize.MAXCOVERAGE, dither=Image.Dither.NONE)
    picture.save(packed, "png", optimize=True)
    return packed.getvalue()
