import ast
import re
from html import unescape
from pathlib import Path

import pytest

import afa_hf
from afa_hf.app.wording import as_html

PACKAGE = Path(afa_hf.__file__).parent
# These come up only with a model or an option that the app does not offer.
OUT_OF_REACH = {"--fit", "--joint"}


def plain(message):
    return unescape(re.sub("</?b[^>]*>", "*", as_html(message)))


def test_every_flag_that_a_message_names_has_a_control():
    paths = [*PACKAGE.glob("data/**/*.py"), *PACKAGE.glob("pipeline/*.py")]
    nodes = (node for path in paths for node in ast.walk(ast.parse(path.read_text("utf-8"))))
    texts = [node.value for node in nodes if isinstance(node, ast.Constant) and "--" in str(node.value)]
    assert len(texts) > 40
    assert {flag for text in texts for flag in re.findall(r"--[a-z][a-z-]+", plain(str(text)))} <= OUT_OF_REACH


@pytest.mark.parametrize(
    ("message", "expected"),
    [
        ("Pass --day-first or --month-first.", "Set *Date order*."),
        (
            "If it means missing, pass --na-value 'x'; or not.",
            "If it means missing, set *Codes for missing* to 'x'; or not.",
        ),
        ("Using 'a'; --target names fewer.", "Using 'a'. You can change that under *Measurements*."),
        ("No column \"it's --id\" or 'pass --time'.", "No column \"it's --id\" or 'pass --time'."),
    ],
)
def test_flags_become_labels_and_names_stay(message, expected):
    assert plain(message) == expected
