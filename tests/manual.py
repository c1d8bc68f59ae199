"""Run the code in the README and the manual. ``make docs-output`` rewrites what it shows.

A ``text`` block right after a ``python`` block is that code's output, and an image right after
either is its last figure.
"""

import contextlib
import io
import re
import sys
import tempfile
from pathlib import Path

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(
    r"```python\n(?P<code>.*?)```\n(?:\n```text\n(?P<output>.*?)```\n)?"
    r"(?P<picture>\n!\[[^\]]*\]\((?P<image>[^)]+)\))?",
    re.DOTALL,
)


def rerun(page, save_images=False):
    """The page's text with the output that its code gives now."""
    from matplotlib import pyplot

    names = {}

    def run(block):
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            exec(block["code"], names)
        if block["image"]:
            assert pyplot.get_fignums(), f"{block['image']} has no figure"
            if save_images:
                pyplot.savefig(page.parent / block["image"], dpi=90)
        pyplot.close("all")
        lines = "".join(line.rstrip() + "\n" for line in printed.getvalue().splitlines())
        output = f"\n```text\n{lines}```\n" if lines else ""
        return f"```python\n{block['code']}```\n{output}{block['picture'] or ''}"

    return BLOCK.sub(run, page.read_text(encoding="utf-8"))


if __name__ == "__main__":
    import os

    with tempfile.TemporaryDirectory() as folder:
        os.chdir(folder)
        for page in PAGES:
            if not sys.argv[1:] or page.stem in sys.argv[1:]:
                page.write_text(rerun(page, save_images=True), encoding="utf-8")
