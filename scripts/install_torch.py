"""The first step of `make install`: get PyTorch's CPU build, or stop before pip fetches gigabytes of CUDA.

Usage: python scripts/install_torch.py CONSTRAINTS_FILE

TORCH_INDEX names a package index to take PyTorch from. ALLOW_CUDA=1 accepts PyPI's build where pip offers no CPU build.
This runs in an empty environment, so it uses the standard library alone.
"""

import os
import re
import subprocess
import sys
from importlib import metadata
from pathlib import Path

CPU_INDEX = "https://download.pytorch.org/whl/cpu"
NO_CPU_BUILD = "pip found no CPU build of PyTorch {version}. On Linux, PyPI's build brings about 3 GB of CUDA."
CHOICES = f"""Nothing large was downloaded. Run the same make command again with one of these:

    TORCH_INDEX={CPU_INDEX}    the CPU build, about 200 MB
    ALLOW_CUDA=1                                        PyPI's build, for an NVIDIA GPU

For example: make install TORCH_INDEX={CPU_INDEX}"""


def main(constraints: Path) -> None:
    version = pinned_version(constraints)
    if installed_version() == version:
        return
    if index := os.environ.get("TORCH_INDEX"):
        if error := pip_install(f"torch=={version}", "--index-url", index):
            sys.exit(f"{error}\nPyTorch {version} could not be installed from {index}. Check TORCH_INDEX.")
        return
    if sys.platform != "linux":  # elsewhere PyPI's build has no CUDA
        return
    # Only a CPU build carries this label, so the attempt cannot start a large download.
    if pip_install(f"torch=={version}+cpu") is not None:
        if os.environ.get("ALLOW_CUDA") != "1":
            sys.exit(f"{NO_CPU_BUILD.format(version=version)}\n{CHOICES}")
        print(NO_CPU_BUILD.format(version=version), "Installing it, as ALLOW_CUDA=1 permits.")


def pinned_version(constraints: Path) -> str:
    return re.findall(r"^torch==([\d.]+)", constraints.read_text(), flags=re.MULTILINE)[0]


def installed_version() -> str | None:
    """The version of the PyTorch in this environment, without the label of its build."""
    try:
        return metadata.version("torch").partition("+")[0]
    except metadata.PackageNotFoundError:
        return None


def pip_install(*arguments: str) -> str | None:
    """Install one package, and leave its dependencies to the next step. Returns pip's last line if it fails."""
    command = [sys.executable, "-m", "pip", "install", "--quiet", "--no-deps", "--disable-pip-version-check"]
    pip = subprocess.run([*command, *arguments], stderr=subprocess.PIPE, text=True)
    return (pip.stderr.strip().rpartition("\n")[2] or "pip failed.") if pip.returncode else None


if __name__ == "__main__":
    main(Path(sys.argv[1]))
