"""The map from the papers to the code names files that exist."""

import re
from pathlib import Path

ROOT = Path(__file__).parents[1]


def test_every_file_in_the_map_exists():
    page = (ROOT / "benchmarks/README.md").read_text("utf-8")
    named = set(re.findall(r"`([\w/]+\.(?:py|cpp|h))`", page[page.index("## From the papers to the code") :]))
    folders = {"afa_hf": ROOT / "src", "benchmarks": ROOT, "tests": ROOT}
    assert len(named) > 30
    paths = [folders.get(name.split("/")[0], ROOT / "src/afa_hf/model") / name for name in named]
    assert [path for path in paths if not path.is_file()] == []
