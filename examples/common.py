"""What the examples share: a timer, tables, and where figures go."""

import argparse
import time
from pathlib import Path

import jax
import matplotlib.pyplot as plt
import numpy as np


def timed(run):
    """The result and the seconds of a second call, which leaves compilation out."""
    jax.block_until_ready(run())
    start = time.perf_counter()
    result = jax.block_until_ready(run())
    return result, time.perf_counter() - start


def print_table(title, header, rows):
    lines = [[str(cell) for cell in line] for line in (header, *rows)]
    widths = [max(len(line[column]) for line in lines) for column in range(len(header))]
    lines.insert(1, ["-" * width for width in widths])
    print(f"\n{title}\n")
    for line in lines:
        print("| " + " | ".join(map(str.ljust, line, widths)) + " |")


def save(figure, name):
    Path("figures").mkdir(exist_ok=True)
    figure.savefig(f"figures/{name}.png", dpi=90)
    print(f"\nSaved figures/{name}.png")


def wants_full(description):
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--full", action="store_true", help="run the paper's sizes")
    return parser.parse_args().full


def show_images(images, name):
    """Save a row of titled pictures with values from 0 to 1."""
    figure, axes = plt.subplots(
        1, len(images), figsize=(3.4 * len(images), 3.9), layout="constrained"
    )
    for axis, (title, image) in zip(axes, images.items(), strict=True):
        axis.imshow(image, cmap="gray", vmin=0, vmax=1)
        axis.set_title(title)
        axis.axis("off")
    save(figure, name)


def psnr(image, truth):
    return f"{-10 * np.log10(np.mean(np.abs(image - truth) ** 2)):.1f} dB"
