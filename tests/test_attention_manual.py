import doctest
from pathlib import Path


def test_the_examples_run_as_printed():
    results = doctest.testfile(str(Path(__file__).parents[1] / "docs" / "attention.md"), module_relative=False)
    assert results.attempted > 0
    assert results.failed == 0
