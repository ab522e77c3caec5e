"""The manual's self-contained examples run as printed, and its links lead somewhere."""

import re
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
PAGES = [*sorted(ROOT.glob("*.md")), *sorted(ROOT.glob("docs/*.md")), *ROOT.glob("model_cards/*.md")]
PRINTED = {
    "README.md": "target_name",
    "model_cards/afa-small.md": "target_name",
    "docs/covariates.md": "target_name",
    "model_cards/afa-tiny.md": "target_name",
    "docs/forecasting.md": "target_name",
    "docs/quantities.md": "mean",
    "docs/forecaster.md": "[1, 200, 3, 1]",
    "docs/estimator.md": "period",
    "docs/denoiser.md": "smoothed",
    "docs/filtering.md": "reading_lower",
    "model_cards/afa-filter.md": "reading_lower",
    "docs/training.md": "train_loss",
}


@pytest.mark.parametrize("page", PRINTED)
def test_examples_run_as_printed(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    for example in re.findall(r"```python\n(.*?)```", (ROOT / page).read_text("utf-8"), re.DOTALL):
        exec(example, {})
    assert PRINTED[page] in capsys.readouterr().out


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_to_a_file_and_a_heading(page):
    for name, anchor in re.findall(r"\]\(([\w./-]*)(?:#([\w-]+))?\)", page.read_text("utf-8")):
        target = page.parent / name if name else page
        assert target.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings]


@pytest.mark.parametrize("page", ["docs/architecture.md", "CONTRIBUTING.md"])
def test_the_guides_to_the_code_name_files_that_exist(page):
    paths = [path for folder in ("src", "tests", "benchmarks") for path in (ROOT / folder).rglob("*")]
    named = re.findall(r"`([\w./]+\.py|[\w/]+/)`", (ROOT / page).read_text("utf-8"))
    assert named
    assert [name for name in named if not any(path.match(name) for path in [*paths, *ROOT.iterdir()])] == []
