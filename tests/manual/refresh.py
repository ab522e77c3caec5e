"""Run the tutorials and the README in full, and keep what they print and plot.

    python tests/manual/refresh.py [PAGE...]

Afterwards, read the text around whatever has changed.
"""

import shutil
import sys
import tempfile
from contextlib import chdir
from pathlib import Path

from pages import ILLUSTRATED, ROOT, TUTORIALS, agrees, read_pictures, read_snippets
from PIL import Image
from session import Session, use_stand_in_hub

# The README's example is the file that the tutorial makes.
EXAMPLE = ROOT / "examples" / "office.csv"


def shorten_like(shown: str, output: str) -> str:
    """Keep as many lines before and after a line of `...` as the page does."""
    shown_lines, lines = shown.splitlines(keepends=True), output.splitlines(keepends=True)
    if "...\n" not in shown_lines:
        return output
    before, after = shown_lines.index("...\n"), shown_lines[::-1].index("...\n")
    return "".join([*lines[:before], "...\n", *lines[len(lines) - after :]])


def refresh(page: Path) -> None:
    if page not in TUTORIALS:
        shutil.copytree(EXAMPLE.parent, "examples")
    if page not in ILLUSTRATED:
        from example_files import write_example_files  # after the stand-in Hub is set up

        write_example_files(Path())
    text, session = page.read_text("utf-8"), Session(full_training=True)
    printed = [(snippet, session.run(snippet)) for snippet in read_snippets(text) if not snippet.excuse]
    for snippet, output in reversed(printed):
        if snippet.shown_at:
            text = text[: snippet.shown_at[0]] + shorten_like(snippet.shown, output) + text[snippet.shown_at[1] :]
        elif snippet.shown and not agrees(snippet.shown, output):
            print(f"{page.name}, line {snippet.line}, now prints:\n{output}")
    page.write_text(text, "utf-8", newline="\n")

    for picture in read_pictures(page) if page in TUTORIALS else ():  # other pages show the tutorials' pictures
        # A plot has few colours, so a palette makes it a third of the size.
        Image.open(picture.name).convert("RGB").quantize(128, Image.Quantize.MAXCOVERAGE).save(picture, optimize=True)
    if Path(EXAMPLE.name).exists():
        shutil.copy(EXAMPLE.name, EXAMPLE)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        use_stand_in_hub(Path(scratch) / "hub")
        for page in [Path(name).resolve() for name in sys.argv[1:]] or ILLUSTRATED:
            with chdir(tempfile.mkdtemp(dir=scratch)):
                refresh(page)
