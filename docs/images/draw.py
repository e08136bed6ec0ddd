"""Redraw the manual's plots: `python docs/images/draw.py`. The benchmarks draw speed.png.

A picture that follows a snippet, or the snippet's output, is the figure that the snippet leaves open.
"""

import re
from pathlib import Path

import numpy as np
from matplotlib import pyplot
from PIL import Image

import ecops
from ecops.operators import Diagonal, Identity, Kronecker, LowRank, Selector

HERE = Path(__file__).parent
SNIPPET = re.compile(r"```python\n(.*?)```\n(?:\n```text\n.*?```\n)?(?:\n!\[[^]]*\]\(images/(\S+)\))?", re.DOTALL)


def save(name):
    """With a palette, the file is a third of the size."""
    pyplot.savefig(HERE / name, dpi=110)
    pyplot.close("all")
    Image.open(HERE / name).convert("RGB").quantize(128, Image.Quantize.MAXCOVERAGE).save(HERE / name, optimize=True)


def draw_page(page):
    snippets, variables = SNIPPET.findall(page.read_text(encoding="utf-8")), {}
    if any(picture for _, picture in snippets):
        for code, picture in snippets:
            exec(code, variables)
            if picture:
                save(picture)


def draw_gallery():
    panel, half = ecops.Panel.balanced(6, 4), ecops.Panel.balanced(3, 4)
    identity, D1, D2, stratum = Identity(24), panel.unit_selector, panel.time_selector, panel.unit_codes // 3
    lags, S = np.abs(np.subtract.outer(range(4), range(4))), np.array([[1.0, 0.5], [0.5, 1.0]])
    omegas = {
        "Nested effects": identity + LowRank(D1) + LowRank(Selector(stratum, 2)),
        "Variances by stratum": Diagonal(1.0 + stratum) + LowRank(D1, np.diag([0.5, 0.5, 0.5, 2, 2, 2])),
        "AR(1) time effects": identity + LowRank(D1) + LowRank(D2, 0.5**lags),
        "SUR, two equations": Kronecker(S, ecops.error_components(half, 1.0, 1.0, 0.7)),
    }
    _, axes = pyplot.subplots(1, len(omegas), figsize=(7.6, 2.15), layout="constrained")
    for ax, (title, omega) in zip(axes, omegas.items(), strict=True):
        ax.imshow(omega.to_dense(), cmap="Blues")
        ax.set_title(title, size=10)
        ax.set(xticks=[], yticks=[])
    save("gallery.png")


if __name__ == "__main__":
    pyplot.switch_backend("Agg")
    draw_gallery()
    for page in sorted(HERE.parent.glob("*.md")):
        draw_page(page)
