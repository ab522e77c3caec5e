"""Run a page's snippets as a reader would, but within this process, so that PyTorch is imported only once."""

import doctest
import io
import os
import re
import shlex
import socket
import sys
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stderr, redirect_stdout
from pathlib import Path
from unittest import mock

from pages import ROOT, Snippet, agrees

sys.path.append(str(ROOT / "tests" / "hub"))
import stand_in

NOT_RUN = {
    r"make|pip|git|source|cd|py|python3? -m|\.venv.*": "installs the package, or runs these tests",
    r"hf": "logs in to the real Hub",
    r"afa app|dask": "serves until it is stopped",
    r"accelerate|torchrun": "launches several processes, as tests/training/test_distributed.py does",
    r"python3?": "a benchmark or a training script, which takes minutes and a folder of data",
}
SHORT_TRAINING = 2  # steps


def use_stand_in_hub(home: Path) -> stand_in.StandInHub:
    """Point the Hub's client at a server on loopback. It reads its settings at import, so this must come first."""
    assert "huggingface_hub" not in sys.modules
    stand_in.OWNER, hub = "your-name", stand_in.StandInHub()
    for name in [name for name in os.environ if name.startswith(("HF_", "HUGGING"))]:
        del os.environ[name]
    os.environ |= {
        "HF_ENDPOINT": hub.url,
        "HF_HOME": str(home),
        "HF_TOKEN": stand_in.TOKEN,
        "HF_HUB_DISABLE_XET": "1",
        "HF_HUB_DISABLE_TELEMETRY": "1",
        "HF_HUB_DISABLE_PROGRESS_BARS": "1",
        "HF_UPDATE_DOWNLOAD_COUNTS": "0",
        "NO_PROXY": "127.0.0.1",
    }
    sys.addaudithook(_loopback_only)
    import datasets

    datasets.config.USE_PARQUET_EXPORT = False  # a service on another host
    return hub


def _loopback_only(event: str, args: tuple) -> None:
    if event == "socket.getaddrinfo" and args[0] not in ("127.0.0.1", "localhost"):
        raise socket.gaierror(f"The manual's snippets may not look up {args[0]}.")


class _Terminal(io.StringIO):
    """Logging handlers keep the stream that they were made with, so one stream serves all snippets."""

    def take(self) -> str:
        text = self.getvalue()
        self.seek(0)
        self.truncate()
        # A progress bar redraws its line, and is no part of the output.
        return "".join(line.rstrip() + "\n" for line in text.split("\n")[:-1] if "\r" not in line)


_TERMINAL = _Terminal()


class Session:
    """One reader's way through one page, in the current folder."""

    def __init__(self, full_training: bool = False) -> None:
        self.full_training = full_training
        self.training_was_cut = False  # after which the figures on the page no longer apply
        self.namespace = {"__name__": "__main__"}

    def run(self, snippet: Snippet) -> str:
        """What the snippet printed. A command's notes on standard error count, but Python's warnings do not."""
        runner = {"sh": self._run_shell, "python": self._run_python, "pycon": self._run_prompts}[snippet.language]
        try:
            with redirect_stdout(_TERMINAL), redirect_stderr(_TERMINAL), self._short_training():
                runner(snippet)
        except (Exception, SystemExit) as error:
            error.add_note(_TERMINAL.take())
            raise
        return _TERMINAL.take()

    def _run_python(self, snippet: Snippet) -> None:
        with redirect_stdout(io.StringIO()) as printed:
            exec(compile("\n" * snippet.line + snippet.code, "the page", "exec"), self.namespace)
        _TERMINAL.take()
        _TERMINAL.write(printed.getvalue())

    def _run_prompts(self, snippet: Snippet) -> None:
        for example in doctest.DocTestParser().get_examples(snippet.code):
            with redirect_stdout(io.StringIO()) as printed:
                exec(compile(example.source, "the page", "single"), self.namespace)
            assert agrees(example.want, printed.getvalue()), f"{example.source}printed {printed.getvalue()}"

    def _run_shell(self, snippet: Snippet) -> None:
        for line in snippet.code.replace("\\\n", " ").splitlines():
            words, variables = shlex.split(line, comments=True), {}
            while words and re.match(r"[A-Z_]+=", words[0]):
                variables.update([words.pop(0).split("=", 1)])
            if any(re.match(rf"({programs})( |$)", " ".join(words)) for programs in NOT_RUN):
                _check_without_running(words)
            elif words:
                with mock.patch.dict(os.environ, variables):
                    self._run_afa(words, must_fail="afa: error:" in (snippet.shown or ""))

    def _run_afa(self, words: list[str], must_fail: bool) -> None:
        from afa_hf.cli.main import main

        assert words[0] == "afa", f"Cannot run {words[0]}. Mark the block as not run, and say why."
        try:
            code = main(words[1:])
        except SystemExit as stop:  # after --help, or a flag that does not exist
            code = stop.code
        assert code == int(must_fail), f"`{shlex.join(words)}` ended with code {code}."

    @contextmanager
    def _short_training(self) -> Iterator[None]:
        from transformers import TrainingArguments

        finish = TrainingArguments.__post_init__

        def cut_and_finish(arguments: TrainingArguments) -> None:
            if not self.full_training:
                arguments.max_steps = arguments.eval_steps = arguments.save_steps = SHORT_TRAINING
                self.training_was_cut = True
            finish(arguments)

        with mock.patch.object(TrainingArguments, "__post_init__", cut_and_finish):
            yield


def _check_without_running(words: list[str]) -> None:
    """The scripts, configs, make targets and `afa` flags of a command must at least exist."""
    from afa_hf.cli.main import build_parser

    for word in words:
        if re.fullmatch(r"(benchmarks|configs|examples|tests|training)/[\w./-]+", word):
            assert (ROOT / word).exists(), f"There is no {word}."
        if re.fullmatch(r"benchmarks(\.\w+)+", word):
            assert (ROOT / f"{word.replace('.', '/')}.py").exists(), f"There is no {word}."
    if words[0] == "make":
        targets = re.findall(r"^([\w-]+):", (ROOT / "Makefile").read_text("utf-8"), re.MULTILINE)
        assert {word for word in words[1:] if "=" not in word} <= set(targets), (
            f"`{shlex.join(words)}`: no such target."
        )
    if "afa" in words:
        build_parser().parse_args(words[words.index("afa") + 1 :])
