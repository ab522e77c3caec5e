"""Read the snippets of the manual's pages, and compare what they print with what the pages show.

A page runs from top to bottom in a folder of its own, and its Python blocks share one namespace.

- Blocks fenced as `sh`, `console`, `python` and `pycon` are run. The first two hold one plain command a line.
- Output is checked where it is shown: after the prompt in `console` and `pycon`, and otherwise in a `text` block that
  follows directly. `...` stands for anything left out, and numbers may differ a little.
- `<!-- not run: the reason -->` on the line above a block leaves it out. `NOT_RUN` in `session.py` lists the programs
  that are always left out.
"""

import math
import re
from dataclasses import dataclass
from pathlib import Path

ROOT = Path(__file__).parents[2]
TUTORIALS = sorted(ROOT.glob("docs/tutorials/*.md"))
PAGES = [*sorted(ROOT.glob("*.md")), *sorted(ROOT.glob("docs/**/*.md")), *sorted(ROOT.glob("model_cards/*.md"))]
PAGES.append(ROOT / "benchmarks/README.md")
# The pages whose output and pictures `refresh.py` keeps.
ILLUSTRATED = [*TUTORIALS, ROOT / "README.md"]
# Another processor or version of PyTorch rounds differently.
TOLERANCE = 0.02

_BLOCK = re.compile(
    r"^(?:<!-- not run: (?P<excuse>[^\n]+) -->\n+)?```(?P<language>\w*)\n(?P<code>.*?)^```\n"
    r"(?:\n```text\n(?P<output>.*?)^```\n)?",
    re.MULTILINE | re.DOTALL,
)
_NUMBER = r"-?\d+(?:\.\d+)?(?:e[-+]?\d+)?"


@dataclass
class Snippet:
    line: int
    language: str  # sh, python or pycon
    code: str
    excuse: str | None = None  # why it is not run
    shown: str | None = None  # the output on the page
    shown_at: tuple[int, int] | None = None  # the span of a `text` block's content in the page


def read_snippets(text: str) -> list[Snippet]:
    snippets = []
    for block in _BLOCK.finditer(text):
        line = text.count("\n", 0, block.start("code"))
        language, code, excuse, output = block.group("language", "code", "excuse", "output")
        if language == "console":
            for command, shown in re.findall(r"^\$ ((?:.*\\\n)*.*\n)((?:(?!\$ ).*\n)*)", code, re.MULTILINE):
                snippets.append(Snippet(line, "sh", command, excuse, shown or None))
        elif language == "pycon":
            snippets.append(Snippet(line, language, code, excuse))
        elif language in ("sh", "python"):
            snippets.append(Snippet(line, language, code, excuse, output, block.span("output") if output else None))
    return snippets


def read_pictures(page: Path) -> list[Path]:
    return [(page.parent / name).resolve() for name in re.findall(r"!\[[^]]*\]\(([^)]+)\)", page.read_text("utf-8"))]


def agrees(shown: str, printed: str) -> bool:
    """Whether `printed` has the words of `shown`, and nearly its numbers. Spacing is free, as tables pad to fit."""
    printed, parts = " ".join(printed.split()), [" ".join(part.split()) for part in shown.split("...")]
    position = 0
    for index, part in enumerate(parts):
        words, numbers = re.split(_NUMBER, part), re.findall(_NUMBER, part)
        start, end = r"\A" * (index == 0), r"\Z" * (index == len(parts) - 1)
        # A lookahead, so that a candidate with other numbers does not hide one that overlaps it.
        pattern = re.compile(f"{start}(?=({f'({_NUMBER})'.join(map(re.escape, words))}){end})")
        candidates = pattern.finditer(printed, position)
        found = next((match for match in candidates if all(map(_is_close, numbers, match.groups()[1:]))), None)
        if found is None:
            return False
        position = found.end(1)
    return True


def _is_close(shown: str, printed: str) -> bool:
    if re.fullmatch(r"-?\d+", shown) and re.fullmatch(r"-?\d+", printed):
        # Counts and the parts of a date are exact. Any other large whole number may be a rounded score.
        may_be_rounded = abs(int(shown)) >= 100 and not 1900 < int(shown) < 2100
        return abs(int(shown) - int(printed)) <= int(may_be_rounded)
    decimals = re.fullmatch(r"-?\d+\.(\d+)", shown)
    last_digit = 10.0 ** -len(decimals[1]) if decimals else 0.0
    return math.isclose(float(shown), float(printed), rel_tol=TOLERANCE, abs_tol=1.5 * last_digit)
