"""`make install`, and the files of versions that it reads."""

import importlib.util
import shutil
import subprocess
import tomllib
from pathlib import Path

import pytest
from packaging.requirements import Requirement
from packaging.utils import canonicalize_name
from packaging.version import Version

ROOT = Path(__file__).parents[1]
PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
# The extras that users install and `make test-oldest` runs. `make test-adapters` runs those for GluonTS and fev.
USER_EXTRAS = ("app", "dask", "demo", "lora", "onnx", "sktime")


def requirements(*extras):
    lines = PROJECT["dependencies"] + [line for extra in extras for line in PROJECT["optional-dependencies"][extra]]
    return {canonicalize_name(each.name): each.specifier for each in map(Requirement, lines) if each.name != "afa-hf"}


def constraints(name, platform="linux"):
    lines = [Requirement(line) for line in (ROOT / name).read_text().splitlines() if not line.startswith("#")]
    applying = [each for each in lines if not each.marker or each.marker.evaluate({"sys_platform": platform})]
    return {canonicalize_name(each.name): each.specifier for each in applying}


def versions(specifiers, operator):
    return {
        name: next((Version(clause.version) for clause in specifier if clause.operator == operator), None)
        for name, specifier in specifiers.items()
    }


def test_the_oldest_versions_are_the_lower_bounds():
    assert versions(constraints("constraints-oldest.txt"), "==") == versions(requirements(*USER_EXTRAS), ">=")


def test_the_pinned_versions_lie_within_the_bounds():
    pinned = versions(constraints("constraints.txt"), "==")
    bounds = requirements(*USER_EXTRAS, "docs", "dev")
    assert bounds.keys() - pinned.keys() == {"tzdata"}  # the newest rules for time zones are the right ones
    assert not [name for name in bounds.keys() & pinned.keys() if pinned[name] not in bounds[name]]


@pytest.mark.parametrize(("name", "newest"), [("torch", "2.11.0"), ("onnxruntime", "1.23.2")])
def test_macos_13_may_take_the_newest_that_is_built_for_it(name, newest):
    assert newest in constraints("constraints.txt", "darwin")[name] & requirements("onnx")[name]


@pytest.mark.skipif(not shutil.which("make"), reason="needs make")
def test_a_fresh_install_sees_to_torch_first_is_byte_compiled_and_has_its_imports_checked(tmp_path, monkeypatch):
    """Where Python may write no cache, each command would otherwise compile PyTorch anew."""
    monkeypatch.delenv("MAKEFLAGS", raising=False)  # those of the make that runs this test
    for name in ("Makefile", "pyproject.toml", "constraints.txt"):
        shutil.copy(ROOT / name, tmp_path)
    planned = subprocess.run(["make", "--dry-run", "install", "lint"], cwd=tmp_path, capture_output=True, text=True)
    assert planned.stdout.index("install_torch.py") < planned.stdout.index("pip install")
    assert "--no-compile" not in planned.stdout
    assert "compileall -q src" in planned.stdout
    assert "lint-imports" in planned.stdout


@pytest.fixture
def install_torch(tmp_path, monkeypatch):
    """Runs the script with a mock of pip that can install what is `offered`, and returns what pip was asked for."""
    spec = importlib.util.spec_from_file_location("install_torch", ROOT / "scripts" / "install_torch.py")
    spec.loader.exec_module(script := importlib.util.module_from_spec(spec))
    (pins := tmp_path / "constraints.txt").write_text('# torch==1.0\ntorch==2.13.0; sys_platform != "darwin"\n')

    def run(*, offered=(), platform="linux", installed=None, **variables):
        asked = []

        def pip(command, **_):
            assert "--no-deps" in command
            asked.append(request := " ".join(command[command.index("--disable-pip-version-check") + 1 :]))
            return subprocess.CompletedProcess(command, int(request not in offered), stderr="WARNING: a\nERROR: b\n")

        with monkeypatch.context() as patch:
            for name in ("TORCH_INDEX", "ALLOW_CUDA"):
                patch.setenv(name, variables.get(name, ""))
            patch.setattr(script.subprocess, "run", pip)
            patch.setattr(script, "installed_version", lambda: installed)
            patch.setattr(script.sys, "platform", platform)
            script.main(pins)
        return asked

    return run


@pytest.mark.parametrize("variables", [{}, {"ALLOW_CUDA": "1"}])
def test_a_cpu_build_is_taken_where_pip_offers_one(install_torch, capsys, variables):
    assert install_torch(offered=["torch==2.13.0+cpu"], **variables) == ["torch==2.13.0+cpu"]
    assert not capsys.readouterr().out


@pytest.mark.parametrize("state", [{}, {"installed": "2.10.0"}, {"ALLOW_CUDA": "0"}])
def test_without_a_cpu_build_the_install_stops_and_names_both_ways_on(install_torch, state):
    with pytest.raises(SystemExit, match=r"(?s)3 GB of CUDA.*TORCH_INDEX=https.*ALLOW_CUDA=1"):
        install_torch(offered=["torch==2.13.0"], **state)


def test_cuda_is_announced_when_it_is_allowed(install_torch, capsys):
    install_torch(ALLOW_CUDA="1")
    assert "3 GB of CUDA" in capsys.readouterr().out


def test_an_index_is_asked_only_if_it_is_named(install_torch):
    request = "torch==2.13.0 --index-url file:///wheels"
    assert install_torch(offered=[request], TORCH_INDEX="file:///wheels") == [request]
    with pytest.raises(SystemExit, match=r"^ERROR: b\n.*Check TORCH_INDEX"):
        install_torch(TORCH_INDEX="file:///wheels")


@pytest.mark.parametrize("state", [{"platform": "darwin"}, {"platform": "win32"}, {"installed": "2.13.0"}])
def test_nothing_is_asked_where_no_cuda_would_come(install_torch, state):
    assert install_torch(**state) == []
