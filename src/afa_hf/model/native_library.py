"""Compiles optional C++ code on first use, checks it in a subprocess and keeps it in the user's cache.

A cached library is named `<source>-<recipe>-<checksum>.so`. The recipe covers all that went into the build, and the
checksum exposes later damage. A build gets that name, in one atomic rename, only after passing its check, so processes
that build at the same time need no lock.
"""

import ctypes
import hashlib
import inspect
import logging
import os
import platform
import re
import shlex
import shutil
import signal
import subprocess
import sys
import tempfile
import threading
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path

import torch
from torch import Tensor

FLAGS = ["-O3", "-std=c++17", "-shared", "-fPIC", "-fno-math-errno", "-fno-trapping-math", "-ffp-contract=fast"]
# By the widest vectors that PyTorch found, so that a cache shared between machines stays safe.
VECTOR_FLAGS = {"AVX512": ["-march=skylake-avx512", "-mprefer-vector-width=512"], "AVX2": ["-mavx2", "-mfma"]}
# ctypes does not search PATH, where MinGW keeps its runtime, so there the runtime goes into the library.
SYSTEM_FLAGS = {"Windows": ["-static"]}
TIMEOUT_SECONDS = 300

_CHECK_STARTED = "check started"
_CHECK_SCRIPT = f"""import sys
library, module, function, *sys.path[:] = sys.argv[1:]
import ctypes, importlib
check = getattr(importlib.import_module(module), function)
print({_CHECK_STARTED!r}, flush=True)
check(ctypes.CDLL(library))"""

logger = logging.getLogger(__name__)


class _UnavailableError(Exception):
    """Why the library cannot be used, and the cure."""


class NativeLibrary:
    """C++ code that speeds up something which plain PyTorch can also do.

    Args:
        description: what messages call it, such as "attention kernel".
        sources: the file to compile, then the headers that it includes.
        self_check: a module-level function that runs the library it is given against the reference, and raises if
            they differ. It is called once for each build, in a subprocess, where a crash does no harm.
    """

    def __init__(self, description: str, sources: Sequence[Path], self_check: Callable[[ctypes.CDLL], None]) -> None:
        self.description, self.sources, self.self_check = description, sources, self_check
        self._lock = threading.Lock()
        self._tried = False
        self._library: ctypes.CDLL | None = None

    def load(self) -> ctypes.CDLL | None:
        """The library, or None if `AFA_KERNEL=0` or it is unavailable, in which case the reason is logged once."""
        if os.environ.get("AFA_KERNEL") == "0":
            return None
        with self._lock:
            if not self._tried:
                try:
                    self._library = ctypes.CDLL(str(self._find_or_build()))
                except (_UnavailableError, OSError, subprocess.TimeoutExpired) as reason:
                    message = "Plain PyTorch runs in place of the faster %s (AFA_KERNEL=0 hides this message): %s"
                    logger.warning(message, self.description, reason)
                self._tried = True
        return self._library

    def _find_or_build(self) -> Path:
        if not all(source.is_file() for source in self.sources):
            raise _UnavailableError("a checkpoint's copy of the code has no C++ source. Install afa_hf to get it.")
        vector_flags = VECTOR_FLAGS.get(torch.backends.cpu.get_cpu_capability(), [])
        command = [*_compiler(), *FLAGS, *vector_flags, *SYSTEM_FLAGS.get(platform.system(), [])]
        stem = f"{self.sources[0].stem}-{self._recipe(command)}"
        for find_cache in (_user_cache, _temporary_cache):
            try:
                cache = find_cache()
                if intact := [path for path in cache.glob(f"{stem}-*.so") if _is_intact(path)]:
                    return intact[0]
                cache.mkdir(parents=True, exist_ok=True)
                scratch = tempfile.TemporaryDirectory(dir=cache)
            except (OSError, RuntimeError):  # a RuntimeError if the user has no home folder
                continue
            with scratch:
                return self._build(command, Path(scratch.name) / "unchecked.so", cache / stem)
        raise _UnavailableError("no cache folder can be written. Set XDG_CACHE_HOME to one that can.")

    def _recipe(self, command: list[str]) -> str:
        # The programs' sizes and dates tell compilers apart without the cost of running them.
        programs = [Path(path).resolve() for path in map(shutil.which, command) if path]
        versions = [(str(path), path.stat().st_size, path.stat().st_mtime) for path in programs]
        code = [path.read_bytes() for path in (*self.sources, Path(inspect.getfile(self.self_check)))]
        return _checksum(repr((command, versions, code, platform.machine(), platform.system())).encode())

    def _build(self, command: list[str], unchecked: Path, stem: Path) -> Path:
        rejection = Path(f"{stem}.rejected")
        if not rejection.exists():
            _check_developer_tools(command[0])
            fault = self._compile(command, unchecked) or self._check(unchecked)
            if fault is None:
                return unchecked.replace(f"{stem}-{_checksum(unchecked.read_bytes())}.so")
            # The same recipe would fail again, at a cost of seconds in every process.
            unchecked.write_text(fault, "utf-8")
            unchecked.replace(rejection)
        raise _UnavailableError(
            f"the build by {command[0]} failed ({rejection.read_text('utf-8', 'replace')}). "
            f"Set CXX to another GCC or Clang, or delete {rejection} to try again."
        )

    def _compile(self, command: list[str], library: Path) -> str | None:
        """What the compiler found wrong, or None."""
        command = [*command, str(self.sources[0]), "-o", str(library)]
        # Elsewhere a second OpenMP runtime beside PyTorch's can abort the process.
        wants_threads = platform.system() == "Linux"
        if wants_threads and _run([*command, "-fopenmp"]).returncode == 0:
            return None
        result = _run([*command, "-fopenmp-simd"])
        if result.returncode < 0 or re.search("Killed|No space left", result.stderr):  # the next try may succeed
            raise _UnavailableError(f"{command[0]} was stopped ({_describe_failure(result)}).")
        if result.returncode:
            return _describe_failure(result)
        if wants_threads:
            logger.warning("%s has no OpenMP, so the %s will use one thread.", command[0], self.description)
        return None

    def _check(self, library: Path) -> str | None:
        """What is wrong with the library, or None. Raises if the check could not be made, which is not its fault."""
        if not sys.executable or getattr(sys, "frozen", False):
            raise _UnavailableError("this program has no Python interpreter in which to check a new build.")
        arguments = [str(library), self.self_check.__module__, self.self_check.__name__]
        result = _run(
            [sys.executable, "-c", _CHECK_SCRIPT, *arguments, *map(os.path.abspath, sys.path)],
            cwd=library.parent,  # for the core dump, if any
            env=os.environ | {"AFA_KERNEL": "0"},
        )
        was_stopped = -result.returncode in (signal.SIGINT, signal.SIGTERM, getattr(signal, "SIGKILL", None))
        if was_stopped or _CHECK_STARTED not in result.stdout:
            raise _UnavailableError(f"the new build could not be checked ({_describe_failure(result)}).")
        return _describe_failure(result) if result.returncode else None


def has_cpu_memory(tensor: Tensor) -> bool:
    """Whether C++ can read `tensor.data_ptr()`: it cannot on other devices, or under `vmap` and tensor subclasses."""
    is_plain = type(tensor) in (Tensor, torch.nn.Parameter) and not torch._C._are_functorch_transforms_active()
    return is_plain and tensor.device.type == "cpu"


def _compiler() -> list[str]:
    """The command in `CXX`, which may have arguments, or else the first usual compiler that is installed."""
    chosen = os.environ.get("CXX", "").strip()
    if not chosen:
        for name in filter(shutil.which, ("c++", "g++", "clang++")):
            return [name]
        raise _UnavailableError("no C++ compiler was found. Install GCC or Clang, or name one in CXX.")
    with suppress(ValueError):  # an unclosed quote
        command = [chosen] if shutil.which(chosen) else shlex.split(chosen)
        if shutil.which(command[0]):
            return command
    raise _UnavailableError(f"CXX is {chosen!r}, which is not a program. Set it to GCC or Clang, or unset it.")


def _check_developer_tools(compiler: str) -> None:
    """Without them, the compilers in a Mac's /usr/bin are stand-ins that open a dialog."""
    is_apples = platform.system() == "Darwin" and Path(shutil.which(compiler) or "").parent == Path("/usr/bin")
    if is_apples and _run(["xcode-select", "--print-path"]).returncode:
        raise _UnavailableError("the developer tools are not installed. Run `xcode-select --install`.")


def _user_cache() -> Path:
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache").absolute() / "afa_hf"


def _temporary_cache() -> Path:
    """Code is loaded from this folder, so it must be one that no other user could have written to."""
    user = os.getuid() if hasattr(os, "getuid") else None  # on Windows each user has a temporary folder
    folder = Path(tempfile.gettempdir()) / f"afa_hf-{user or 0}"
    folder.mkdir(mode=0o700, exist_ok=True)
    status = folder.lstat()
    if user is not None and (folder.is_symlink() or status.st_uid != user or status.st_mode & 0o022):
        raise PermissionError(f"{folder} is not private.")
    return folder


def _checksum(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:16]


def _is_intact(library: Path) -> bool:
    return library.stem.endswith(_checksum(library.read_bytes()))


def _run(command: list[str], cwd: Path | None = None, env: dict[str, str] | None = None) -> subprocess.CompletedProcess:
    return subprocess.run(
        command,
        stdin=subprocess.DEVNULL,
        capture_output=True,
        errors="replace",
        timeout=TIMEOUT_SECONDS,
        cwd=cwd,
        env=env,
    )


def _describe_failure(result: subprocess.CompletedProcess) -> str:
    if result.returncode < 0:
        return signal.strsignal(-result.returncode) or f"signal {-result.returncode}"
    errors = (line.strip() for line in result.stderr.splitlines() if "error:" in line.lower())
    return next(errors, f"exit status {result.returncode}")
