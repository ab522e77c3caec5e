import os
import subprocess
import sys
from pathlib import Path


def test_the_real_client_against_a_stand_in_hub(tmp_path):
    """The client reads its settings at import, so `online_checks.py` runs in a process of its own."""
    environment = {name: value for name, value in os.environ.items() if not name.startswith(("HF_", "HUGGING"))}
    script = Path(__file__).with_name("online_checks.py")
    result = subprocess.run([sys.executable, script, tmp_path], env=environment, capture_output=True, text=True)
    assert result.returncode == 0, result.stdout + result.stderr
