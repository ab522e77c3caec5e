import os
import re
import runpy
import signal
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import pytest
import torch
from accelerate.commands.config.config_args import load_config_from_file
from accelerate.commands.launch import _validate_launch_command, launch_command_parser
from safetensors.torch import load_file

from afa_hf import AFAForTimeSeriesPrediction
from afa_hf.training.collation import collate_windows

JOBS = Path(__file__).with_name("two_processes.py")
LAUNCH_FILES = Path(__file__).parents[2] / "configs/accelerate"


def launch_two_processes(folder):
    """What each process recorded, and what both printed."""
    environment = os.environ | {"GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo"}
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
    with subprocess.Popen([sys.executable, JOBS, folder], env=environment, start_new_session=True, **pipes) as launch:
        try:
            printed, _ = launch.communicate(timeout=400)
        except subprocess.TimeoutExpired:
            os.killpg(launch.pid, signal.SIGKILL)
            raise
    assert launch.returncode == 0, printed
    return [torch.load(folder / f"rank{rank}.pt") for rank in range(2)], printed


def weights(folder):
    return load_file(f"{folder}/model.safetensors")


def test_two_processes_train_as_one(workspace, capsys, subtests):
    """One test, so that parallel test workers do not each pay for the launch."""
    (first, second), printed = launch_two_processes(workspace)
    jobs, base = SimpleNamespace(**runpy.run_path(str(JOBS))), AFAForTimeSeriesPrediction.from_pretrained("base")

    with subtests.test("they draw different windows"):
        assert len(first["windows"]) == len(second["windows"]) == 6
        assert not set(first["windows"]) & set(second["windows"])

    with subtests.test("the command and the scripts reach the weights of one process"):
        assert jobs.command("one/command") == 0
        for name in ("finetune.py", "accelerate_loop.py"):
            jobs.script(name, f"one/{name}")
        for name in ("command", "finetune.py", "accelerate_loop.py"):
            torch.testing.assert_close(weights(f"two/{name}"), weights(f"one/{name}"), rtol=0, atol=1e-4)
            assert (weights(f"two/{name}")["head.slot_proj.bias"] - base.head.slot_proj.bias).abs().max() > 0.01
        reported = r"(?:step \d: validation loss|Validation loss fell from) .*"
        alone = capsys.readouterr()
        assert re.findall(reported, printed)[-2:] == re.findall(reported, alone.out)
        assert re.findall(reported, printed)[:2] == re.findall(reported, alone.err)[:1] * 2

    with subtests.test("both refuse another run's folder, and resume their own"):
        assert first["exits"] == second["exits"] == [0, 1, 130, 0]
        torch.testing.assert_close(weights("two/resumed"), weights("two/command"), rtol=0, atol=0)

    with subtests.test("the second process writes nothing but its random state"):
        assert "two/command/config.json" in first["written"]
        assert [path for path in second["written"] if "two/" in path and not re.search("rng_|random_", path)] == []

    with subtests.test("on a stream, two processes of two small batches equal one large batch"):
        large = jobs.train_on_a_stream("stream", batch_size=8, accumulation=1)
        torch.testing.assert_close(first["stream"], large, rtol=1e-5, atol=1e-6)
        torch.testing.assert_close(first["stream"], second["stream"], rtol=0, atol=0)

    loss = base(**collate_windows(jobs.uneven_windows())).loss
    with subtests.test("validation counts each target once"):
        assert first["stream"]["eval_loss"] == pytest.approx(loss.item(), rel=1e-5)

    with subtests.test("a model sharded by FSDP has the same gradients"):
        loss.backward()
        gradients = {name: parameter.grad for name, parameter in base.named_parameters()}
        torch.testing.assert_close(first["sharded_gradients"], gradients)


@pytest.mark.parametrize(
    ("name", "kind", "machines", "processes"),
    [
        ("one_device", "NO", 1, 1),
        ("multi_gpu", "MULTI_GPU", 1, 2),
        ("multi_node", "MULTI_GPU", 2, 8),
        ("fsdp", "FSDP", 1, 2),
    ],
)
def test_accelerate_reads_the_launch_files(name, kind, machines, processes):
    path = str(LAUNCH_FILES / f"{name}.yaml")
    config = load_config_from_file(path)
    assert (config.distributed_type, config.num_machines, config.num_processes) == (kind, machines, processes)
    arguments = launch_command_parser().parse_args(["--config_file", path, "finetune.py"])
    # The loader does not check the names within a section.
    assert config.fsdp_config.keys() <= vars(arguments).keys()
    arguments = _validate_launch_command(arguments)[0]
    assert (arguments.multi_gpu, arguments.use_fsdp) == (kind == "MULTI_GPU", kind == "FSDP")
