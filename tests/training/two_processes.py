"""Runs the training jobs in a folder in two processes that meet over gloo, and records what each of them saw.

python two_processes.py FOLDER
"""

import json
import os
import runpy
import sys
from pathlib import Path
from unittest.mock import patch

import torch
import torch.distributed as dist
from datasets import IterableDataset
from torch.distributed.device_mesh import init_device_mesh
from torch.distributed.fsdp import fully_shard
from transformers import TrainingArguments

from afa_hf import AFAForTimeSeriesPrediction, AFATrainer
from afa_hf.cli.main import main
from afa_hf.training.collation import collate_windows
from afa_hf.training.fit import make_windows
from afa_hf.training.run import TrainingRun

SCRIPTS = Path(__file__).parents[2] / "training"
SETTINGS = ["--horizon", "4", "--config", "run.yaml"]


def command(output, *flags):
    return main(["train", "readings.csv", "--from", "./base", "--output", output, *SETTINGS, *flags])


def script(name, output, *flags):
    with patch.object(sys, "argv", [name, "readings.csv", output, "--model", "base", *SETTINGS, *flags]):
        runpy.run_path(str(SCRIPTS / name), run_name="__main__")


def uneven_windows():
    """Seven windows with 1 to 7 targets: no batch size divides them, and no two weigh the same."""
    waves = torch.sin(torch.arange(30.0) + torch.arange(7.0)[:, None])[..., None]
    return [{"past_values": wave[:20], "future_values": wave[20 : 21 + i]} for i, wave in enumerate(waves)]


def short_series():
    for length in range(30, 35):
        yield {"target": torch.arange(length).sin().tolist()}


def train_on_a_stream(output, batch_size, accumulation):
    """Plain gradient descent without clipping, which unlike Adam shows a gradient of the wrong size."""
    model = AFAForTimeSeriesPrediction.from_pretrained("base")
    stream, _ = make_windows(IterableDataset.from_generator(short_series), model.config, TrainingRun())
    descent = {"optim": "sgd", "learning_rate": 0.1, "max_grad_norm": 0, "max_steps": 2}
    batches = {"per_device_train_batch_size": batch_size, "gradient_accumulation_steps": accumulation}
    quiet = {"use_cpu": True, "disable_tqdm": True, "save_strategy": "no"}
    arguments = TrainingArguments(output, per_device_eval_batch_size=3, **descent, **batches, **quiet)
    trainer = AFATrainer(model, arguments, train_dataset=stream)
    eval_loss = trainer.evaluate(uneven_windows())["eval_loss"]
    loss = trainer.train().training_loss
    return {"eval_loss": eval_loss, "loss": loss, "weights": model.state_dict()}


def sharded_gradients():
    model = AFAForTimeSeriesPrediction.from_pretrained("base")
    mesh = init_device_mesh("cpu", (2,))
    for module in (*model.model.layers, model):
        fully_shard(module, mesh=mesh)
    model(**collate_windows(uneven_windows())).loss.backward()
    return {name: parameter.grad.full_tensor() for name, parameter in model.named_parameters()}


def work(rank):
    os.environ.update(RANK=str(rank), LOCAL_RANK=str(rank), WORLD_SIZE="2", LOCAL_WORLD_SIZE="2")
    dist.init_process_group("gloo", store=dist.FileStore("store", 2), rank=rank, world_size=2)
    written, windows = [], []

    def watch_files(event, args):
        if event in ("os.rename", "shutil.rmtree") or (event == "open" and "w" in str(args[1])):
            written.append(str(args[1 if event == "os.rename" else 0]))

    def watch_windows(module, args, inputs, output):
        if isinstance(module, AFAForTimeSeriesPrediction) and module.training:
            windows.extend(json.dumps(window.tolist()) for window in inputs["past_values"])

    sys.addaudithook(watch_files)
    with patch.object(dist, "destroy_process_group"):  # the jobs share one group
        with torch.nn.modules.module.register_module_forward_hook(watch_windows, with_kwargs=True):
            exits = [command("two/command")]
        exits += [command("two/command", "--resume", "--seed", "1")]
        exits += interrupt_and_resume("two/resumed")
        for name in ("finetune.py", "accelerate_loop.py"):
            script(name, f"two/{name}")
        stream = train_on_a_stream("stream", batch_size=2, accumulation=2)
    results = {"exits": exits, "windows": windows, "written": list(written), "stream": stream}
    torch.save(results | {"sharded_gradients": sharded_gradients()}, f"rank{rank}.pt")
    dist.destroy_process_group()


def interrupt_and_resume(output):
    step = AFATrainer.training_step

    def interrupt(self, *args):
        if self.state.global_step == 2:
            raise KeyboardInterrupt
        return step(self, *args)

    with patch.object(AFATrainer, "training_step", interrupt):
        interrupted = command(output)
    return [interrupted, command(output, "--resume")]


if __name__ == "__main__":
    os.chdir(sys.argv[1])
    # Forking spares each process the imports.
    torch.multiprocessing.start_processes(work, nprocs=2, start_method="fork")
