"""Every snippet of the manual runs, and prints what its page shows. `pages.py` has the rules."""

import json
import runpy
import subprocess
import sys
from pathlib import Path

import pytest

HERE = Path(__file__).parent
manual = runpy.run_path(str(HERE / "pages.py"))
PAGES = [page for page in manual["PAGES"] if manual["read_snippets"](page.read_text("utf-8"))]

FAULTY = {
    "an exception": ("```python\nimport afa_hf\nafa_hf.predict\n```\n", "AttributeError"),
    "an unknown flag": ("```sh\nafa inspect readings.csv --colour\n```\n", "ended with code 2"),
    "a refused file": ("```console\n$ afa inspect absent.csv\n```\n", "ended with code 1"),
    "other output": ("```python\nprint(2.5)\n```\n\n```text\n3.5\n```\n", "but prints:\n2.5"),
    "another answer": ("```pycon\n>>> 1 + 1\n3\n```\n", "printed 2"),
    "an absent script": ("```sh\npython -m benchmarks.absent DATA\n```\n", "There is no benchmarks.absent"),
    "an unknown program": ("```sh\nforecast readings.csv\n```\n", "Cannot run forecast"),
}


@pytest.fixture(scope="module")
def faults(request, tmp_path_factory):
    """One process runs all the selected pages. It cannot be this one, as the Hub's client is configured at import."""
    chosen = [item.callspec.params for item in request.session.items if "faults" in item.fixturenames]
    pages = {params["page"]: params["page"] for params in chosen if "page" in params}
    for name in [params["fault"] for params in chosen if "fault" in params]:
        pages[name] = tmp_path_factory.mktemp("faulty").resolve() / "page.md"
        pages[name].write_text(FAULTY[name][0])
    result = subprocess.run([sys.executable, HERE / "check.py", *pages.values()], capture_output=True, text=True)
    assert result.returncode == 0, result.stderr
    found = json.loads(result.stdout)
    return {name: "\n".join(found[str(path.resolve())]) for name, path in pages.items()}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_snippets_run_as_printed(page, faults):
    assert not faults[page], faults[page]


@pytest.mark.parametrize("fault", FAULTY)
def test_a_faulty_snippet_is_noticed(fault, faults):
    assert FAULTY[fault][1] in faults[fault]


@pytest.mark.parametrize(
    ("shown", "printed", "expected"),
    [
        ("mae 21.24\n", "mae    21.25\n", True),
        ("mae 21.24\n", "mae 23.24\n", False),
        ("error 0.11\n", "error 0.12\n", True),
        ("mse 1874\n", "mse 1875\n", True),
        ("22 of 23 found\n", "21 of 23 found\n", False),
        ("2025-03-03\n", "2024-03-03\n", False),
        ("afa 1.5\n", "naive 1.5\n", False),
        ("afa 1.5\n", "afa 1.5\nnaive 2.5\n", False),
        ("...\nrow 2.0\n", "note\nrow 1.0\nrow 2.0\n", True),
        ("...\nrow 1.0\n", "note\nrow 1.0\nrow 2.0\n", False),
        ("first\n...\nlast\n", "last\nfirst\n", False),
    ],
)
def test_output_may_differ_only_in_spacing_and_rounding(shown, printed, expected):
    assert manual["agrees"](shown, printed) is expected
