import shutil
import subprocess
from pathlib import Path

import pytest


@pytest.mark.skipif(not shutil.which("make"), reason="needs make")
def test_a_fresh_install_is_byte_compiled_and_its_imports_are_checked(tmp_path):
    """Where Python may write no cache, each command would otherwise compile PyTorch anew."""
    for name in ("Makefile", "pyproject.toml", "constraints.txt"):
        shutil.copy(Path(__file__).parents[1] / name, tmp_path)
    planned = subprocess.run(["make", "--dry-run", "install", "lint"], cwd=tmp_path, capture_output=True, text=True)
    assert "--no-compile" not in planned.stdout
    assert "compileall -q src" in planned.stdout
    assert "lint-imports" in planned.stdout
