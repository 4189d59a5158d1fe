"""Run the examples of gallery.md, redraw their pictures and write what they print into the page."""

import io
import re
from contextlib import redirect_stdout
from pathlib import Path

import matplotlib.pyplot as plt
from PIL import Image

PAGE = Path(__file__).with_name("gallery.md")
EXAMPLE = re.compile(
    r"```python\n(?P<code>.*?)```\n\n```text\n(?P<printed>.*?)```\n\n!\[[^]]*\]\((?P<image>.*?)\)",
    re.DOTALL,
)
STYLE = {
    "figure.figsize": (7.2, 2.9),
    "figure.constrained_layout.use": True,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "legend.frameon": False,
    "axes.titlesize": "medium",
}


def redraw(example: re.Match) -> str:
    picture = io.BytesIO()
    with plt.rc_context(STYLE), redirect_stdout(io.StringIO()) as printed:
        exec(example["code"], {})
        plt.savefig(picture, dpi=100)
    plt.close("all")
    # A palette makes the file a third as large.
    small = Image.open(picture).convert("RGB").quantize(96, Image.Quantize.MAXCOVERAGE)
    small.save(PAGE.parent / example["image"], optimize=True)
    print(example["image"], printed.getvalue(), end="")
    start, stop = (position - example.start() for position in example.span("printed"))
    return example[0][:start] + printed.getvalue() + example[0][stop:]


if __name__ == "__main__":
    plt.switch_backend("Agg")
    PAGE.write_text(EXAMPLE.sub(redraw, PAGE.read_text(encoding="utf-8")), encoding="utf-8")
