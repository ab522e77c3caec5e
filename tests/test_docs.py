"""The manual's pages can be reached, and its links lead somewhere. `manual/test_snippets.py` runs its examples."""

import re
from pathlib import Path

import pytest
import yaml

import afa_hf
from afa_hf.cli.main import COMMANDS

ROOT = Path(__file__).parents[1]
DOCS = sorted(ROOT.glob("docs/**/*.md"))
PAGES = [*sorted(ROOT.glob("*.md")), *DOCS, *sorted(ROOT.glob("model_cards/*.md")), ROOT / "benchmarks/README.md"]


def read(name):
    return (ROOT / name).read_text("utf-8")


def name_of(page):
    return page.relative_to(ROOT).as_posix()


@pytest.mark.parametrize("page", PAGES, ids=name_of)
def test_links_lead_to_a_file_and_a_heading(page):
    for name, anchor in re.findall(r"\]\(([\w./-]*)(?:#([\w-]+))?\)", read(page)):
        target = page.parent / name if name else page
        assert target.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", read(target), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings]


@pytest.mark.parametrize("page", PAGES, ids=name_of)
def test_no_command_hides_from_the_tests_in_an_indented_block(page):
    prose = re.sub(r"^```.*?^```$", "", read(page), flags=re.MULTILINE | re.DOTALL)
    assert re.findall(r"^ +(?:afa |```).*", prose, re.MULTILINE) == []


@pytest.mark.parametrize("page", ["docs/architecture.md", "CONTRIBUTING.md"])
def test_the_guides_to_the_code_name_files_that_exist(page):
    paths = [path for folder in ("src", "tests", "benchmarks", "docs") for path in (ROOT / folder).rglob("*")]
    built = re.findall(r"^/(\w+/)$", read(".gitignore"), re.MULTILINE)
    named = [name for name in re.findall(r"`([\w./]+\.py|[\w/]+/)`", read(page)) if name not in built]
    assert named
    assert [name for name in named if not any(path.match(name) for path in [*paths, *ROOT.iterdir()])] == []


def test_every_page_is_in_the_navigation_once():
    def pages_in(entry):
        if isinstance(entry, str):
            return [entry]
        return [page for part in (entry.values() if isinstance(entry, dict) else entry) for page in pages_in(part)]

    expected = [name_of(page).removeprefix("docs/") for page in PAGES if name_of(page) != "README.md"]
    assert sorted(pages_in(yaml.safe_load(read("mkdocs.yml"))["nav"])) == sorted(expected)


def test_the_reference_lists_every_command_and_every_name_that_the_manual_imports():
    assert set(re.findall(r"^\| `afa (\w+)", read("docs/commands.md"), re.MULTILINE)) == set(COMMANDS)
    listed = {name for page in ROOT.glob("docs/api/*.md") for name in re.findall(r"^::: (\S+)", read(page), re.M)}
    public = {f"afa_hf.{name}" for name in afa_hf.__all__}
    for page in PAGES:
        for module, names in re.findall(r"from (afa_hf[\w.]*) import ([\w, ]+)", read(page)):
            public |= {f"{module}.{name.strip()}" for name in names.split(",")}
    assert public - listed == set()


def test_the_readmes_results_are_those_of_the_manual():
    rows = re.findall(r"^\|.*\d\.\d\d.*\|$", read("README.md"), re.MULTILINE)
    assert len(rows) >= 3
    assert [row for row in rows if row not in read("docs/results.md")] == []
