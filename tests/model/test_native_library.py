"""Building, checking and caching, on a library so small that each takes a moment."""

import importlib
import os
import re
import shutil
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

from afa_hf.model import native_library
from afa_hf.model.native_library import NativeLibrary

pytestmark = pytest.mark.skipif(not shutil.which("c++"), reason="no C++ compiler")

CHECK = """
def check(library):
    if library.answer() != 42:
        raise ArithmeticError("wrong answer")
"""


@pytest.fixture
def library(tmp_path, monkeypatch):
    """Each call stands for a new process: it shares the cache, and nothing else."""
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    monkeypatch.delenv("CXX", raising=False)
    monkeypatch.delenv("AFA_KERNEL", raising=False)
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    (tmp_path / "answer_check.py").write_text(CHECK)
    monkeypatch.syspath_prepend(tmp_path)
    check = importlib.reload(importlib.import_module("answer_check")).check

    def make(body="return 42;"):
        (tmp_path / "answer.cpp").write_text(f'extern "C" int answer() {{ {body} }}')
        return NativeLibrary("answer", [tmp_path / "answer.cpp"], check)

    return make


@pytest.fixture
def commands(monkeypatch):
    """The subprocesses that have been started."""
    started, run = [], native_library._run
    monkeypatch.setattr(native_library, "_run", lambda command, **rest: started.append(command) or run(command, **rest))
    return started


def compiler_script(path, body):
    path.write_text(f"#!/bin/sh\n{body}\n")
    path.chmod(0o755)
    return str(path)


def test_a_checked_build_is_reused_without_any_subprocess(library, commands, caplog):
    assert library().load().answer() == 42
    assert len(commands) == 2
    assert library().load().answer() == 42
    assert len(commands) == 2
    assert not caplog.records


@pytest.mark.parametrize("kept", [0, 0.5])
def test_a_damaged_library_is_rebuilt(library, tmp_path, kept):
    built = library()._find_or_build()
    os.truncate(built, int(kept * built.stat().st_size))
    assert library().load().answer() == 42


def test_another_compiler_or_source_gets_its_own_build(library, tmp_path, monkeypatch):
    builds = {library()._find_or_build(), library("return 6 * 7;")._find_or_build()}
    monkeypatch.setenv("CXX", "c++ -pipe")
    builds.add(library()._find_or_build())
    for version in ("1", "2.0"):  # an upgrade, at a path with a space
        monkeypatch.setenv("CXX", compiler_script(tmp_path / "my compiler", f'exec c++ "$@" # {version}'))
        builds.add(library()._find_or_build())
    assert len(builds) == 5


@pytest.mark.parametrize(
    ("body", "reason"), [("return 41;", "wrong answer"), ("return *(volatile int*)0;", "Segmentation fault")]
)
def test_a_bad_build_is_rejected_and_not_repeated(library, commands, caplog, tmp_path, body, reason):
    for process in (library(body), library(body)):
        assert (process.load(), process.load()) == (None, None)
    assert [reason in message for message in caplog.messages] == [True, True]
    assert len(commands) == 2
    assert [path.suffix for path in (tmp_path / "cache/afa_hf").iterdir()] == [".rejected"]


def test_a_check_that_could_not_start_is_not_held_against_the_build(library, tmp_path, caplog):
    (tmp_path / "answer_check.py").write_text("raise MemoryError('busy')")
    assert library().load() is None
    assert "could not be checked (MemoryError: busy)" in caplog.text
    assert not list((tmp_path / "cache/afa_hf").iterdir())


@pytest.mark.parametrize(
    ("environment", "body", "reason"),
    [
        ({"CXX": "no-such-compiler"}, "return 42;", "not a program"),
        ({"CXX": "'c++"}, "return 42;", "not a program"),
        ({"PATH": ""}, "return 42;", "no C++ compiler"),
        ({}, "return undeclared;", "undeclared"),
    ],
)
def test_the_reason_for_the_plain_path_is_given_once(library, monkeypatch, caplog, environment, body, reason):
    for name, value in environment.items():
        monkeypatch.setenv(name, value)
    process = library(body)
    assert (process.load(), process.load()) == (None, None)
    assert [reason in message for message in caplog.messages] == [True]


def test_code_without_its_cpp_source_takes_the_plain_path(library, caplog):
    process = library()
    process.sources[0].unlink()
    assert process.load() is None
    assert "Install afa_hf" in caplog.text


def test_turning_the_kernels_off_is_silent(library, monkeypatch, commands, caplog):
    monkeypatch.setenv("AFA_KERNEL", "0")
    assert library().load() is None
    assert not commands
    assert not caplog.records


def test_a_compiler_without_openmp_still_builds(library, tmp_path, monkeypatch):
    script = 'for flag; do [ "$flag" = -fopenmp ] && exit 1; done; exec c++ "$@"'
    monkeypatch.setenv("CXX", compiler_script(tmp_path / "compiler", script))
    assert library().load().answer() == 42


def test_an_unwritable_cache_gives_way_to_a_private_temporary_one(library, tmp_path, commands, caplog):
    (tmp_path / "cache").write_text("a file, where not even root can make a folder")
    assert (library().load().answer(), library().load().answer()) == (42, 42)
    assert len(commands) == 2
    native_library._temporary_cache().chmod(0o777)
    assert library().load() is None
    assert "Set XDG_CACHE_HOME" in caplog.text


def test_first_builds_may_run_at_the_same_time(library, tmp_path):
    processes = [library() for _ in range(4)]
    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(lambda process: process.load().answer(), processes)) == [42] * 4
    assert {path.suffix for path in (tmp_path / "cache/afa_hf").iterdir()} == {".so"}


def test_a_failed_compile_is_not_repeated(library, commands, caplog):
    assert library("return undeclared;").load() is None
    tried = len(commands)
    assert library("return undeclared;").load() is None
    assert len(commands) == tried
    assert re.search(r"undeclared.*delete .*rejected", caplog.messages[-1])


def test_a_compiler_that_was_killed_is_tried_again(library, tmp_path, monkeypatch):
    monkeypatch.setenv("CXX", compiler_script(tmp_path / "compiler", "kill -9 $$"))
    assert library().load() is None
    assert not list((tmp_path / "cache/afa_hf").iterdir())


def test_a_mac_without_developer_tools_does_not_run_its_stand_in(library, tmp_path, monkeypatch, commands, caplog):
    monkeypatch.setattr("platform.system", lambda: "Darwin")
    monkeypatch.setattr("shutil.which", lambda name: "/usr/bin/env" if name == "c++" else None)
    compiler_script(tmp_path / "xcode-select", "exit 2")
    monkeypatch.setenv("PATH", str(tmp_path))
    assert library().load() is None
    assert [command[0] for command in commands] == ["xcode-select"]
    assert "xcode-select --install" in caplog.text


def test_on_windows_the_runtime_is_linked_in(library, tmp_path, monkeypatch, commands):
    monkeypatch.setattr("platform.system", lambda: "Windows")
    monkeypatch.setenv("CXX", compiler_script(tmp_path / "compiler", "exit 1"))
    library().load()
    assert "-static" in commands[0]


def test_the_sources_use_no_constants_that_strict_mingw_lacks():
    sources = [path for path in Path(native_library.__file__).parent.rglob("*") if path.suffix in (".h", ".cpp")]
    assert sources
    assert not [path.name for path in sources if re.search(r"\bM_[A-Z12]", path.read_text())]
