import os
import socket
import subprocess
import sys

import pytest

from afa_hf.cli.main import main


@pytest.fixture
def served(monkeypatch):
    """What the server would be started with."""
    server = pytest.importorskip("afa_hf.app.server")
    calls = []
    monkeypatch.setattr(
        server, "run_server", lambda listener, _: calls.append((listener.getsockname(), dict(os.environ)))
    )
    return calls


def test_it_listens_on_loopback_whatever_gradios_variables_say(served, monkeypatch):
    monkeypatch.setenv("GRADIO_SERVER_NAME", "127.0.0.2")
    monkeypatch.setenv("GRADIO_ANALYTICS_ENABLED", "True")
    assert main(["app", "--port", "0"]) == 0
    (((host, _), variables),) = served
    assert host == "127.0.0.1"
    assert "GRADIO_SERVER_NAME" not in variables
    assert variables["GRADIO_ANALYTICS_ENABLED"] == "False"
    assert os.environ["GRADIO_SERVER_NAME"] == "127.0.0.2"


def test_a_busy_or_impossible_port_gets_our_message(served, capsys):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        assert main(["app", "--port", str(taken.getsockname()[1])]) == 1
    assert "choose another with --port" in capsys.readouterr().err
    assert main(["app", "--port", "70000"]) == 1
    assert "0 to 65535" in capsys.readouterr().err


def test_a_missing_extra_gets_our_message(monkeypatch, capsys):
    monkeypatch.setitem(sys.modules, "gradio", None)
    assert main(["app"]) == 1
    assert 'pip install ".[app]"' in capsys.readouterr().err


def test_help_loads_no_heavy_library():
    code = "import sys, afa_command, afa_hf.cli.main as m; m.build_parser().format_help(); print(*sys.modules)"
    modules = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout.split()
    assert "afa_hf.cli.app" in modules
    assert not {"torch", "gradio", "plotly"} & set(modules)
