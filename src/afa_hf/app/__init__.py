"""A page for people who have a spreadsheet and no Python. It shows what the pipeline computes."""

import importlib.util
import os
import socket
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from afa_hf.errors import InputError

__all__ = ["serve"]


def serve(*, port: int = 7860, host: str = "127.0.0.1") -> None:
    """Serve the page until the process is stopped. Gradio's environment variables have no effect on it.

    Args:
        port: the port to listen on, or 0 for any that is free.
        host: the address to listen on. The default is for this computer alone. A Hugging Face Space needs "0.0.0.0",
            which lets in everyone who can reach the machine.

    Raises:
        InputError: if Gradio is not installed, or the port cannot be used.
    """
    if importlib.util.find_spec("gradio") is None:
        raise InputError('The app needs Gradio. Install the extra, with pip install ".[app]" in the project\'s folder.')
    with (
        _listen(host, port) as listener,
        tempfile.TemporaryDirectory(prefix="afa-app-") as folder,
        _gradio_settings(uploads := Path(folder).resolve() / "uploads"),
    ):
        print("Starting the app...", flush=True)
        from afa_hf.app.server import run_server

        run_server(listener, uploads)


def _listen(host: str, port: int) -> socket.socket:
    """Before the slow imports, so that a busy port is reported at once."""
    if not 0 <= port <= 65535:
        raise InputError(f"A port is a number from 0 to 65535, not {port}.")
    try:
        return socket.create_server((host, port), family=socket.AF_INET6 if ":" in host else socket.AF_INET)
    except OSError as error:
        cause = os.strerror(error.errno) if error.errno and error.errno > 0 else error
        raise InputError(
            f"Cannot listen on port {port} of {host}: {cause}. Stop the program that has it, or choose another "
            "with --port."
        ) from None


@contextmanager
def _gradio_settings(uploads: Path) -> Iterator[None]:
    """Gradio's variables can open tunnels, folders and a code editor to visitors, so it sees only ours."""
    theirs = {name: os.environ.pop(name) for name in list(os.environ) if name.startswith("GRADIO_")}
    ours = {"GRADIO_TEMP_DIR": str(uploads), "GRADIO_ANALYTICS_ENABLED": "False"}
    os.environ.update(ours)
    try:
        yield
    finally:
        for name in ours:
            del os.environ[name]
        os.environ.update(theirs)
