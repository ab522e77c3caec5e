"""The code that travels with a checkpoint: flat, complete, and no more than the model needs."""

import ast
import json
import os
import subprocess
import sys
from collections import Counter
from pathlib import Path

import pytest
import torch

import afa_hf.model
from afa_hf import AFAConfig
from afa_hf.hub.folder import save_folder
from afa_hf.model.checkpoint_io import AUTO_MAPS
from afa_hf.model.remote_code import copy_code

MODULES = [path for path in Path(afa_hf.model.__file__).parent.rglob("*.py") if path.name != "__init__.py"]
CLASSES = [name for name in AUTO_MAPS if name in afa_hf.model.__all__]
OWN_FOLDERS = {
    "AFAModel": "forecaster",
    "AFAForTimeSeriesPrediction": "forecaster",
    "AFAForStateEstimation": "estimator",
    "AFAForDenoising": "denoiser",
}
INSTALLED_WITH_TRANSFORMERS = {"torch", "transformers", "huggingface_hub", "safetensors"}
READINGS = torch.sin(torch.arange(60) / 4).view(1, 60, 1)
LOAD_SAVE_AND_LOAD = """
import json, sys
sys.modules["afa_hf"] = None
import torch, transformers
results = {}
for folder, auto_class in json.load(sys.stdin).items():
    load = getattr(transformers, auto_class).from_pretrained
    load(folder, trust_remote_code=True).save_pretrained(folder + "-again")
    model = load(folder + "-again", trust_remote_code=True)
    output = model(torch.sin(torch.arange(60) / 4).view(1, 60, 1))
    results[folder] = next(value for name, value in output.items() if name != "loss").tolist()
print(json.dumps(results))
"""


def code_in(folder):
    return {path.name: path.read_text("utf-8") for path in folder.glob("*.py")}


def test_file_names_are_unique_whatever_their_case():
    assert [name for name, count in Counter(path.name.lower() for path in MODULES).items() if count > 1] == []


@pytest.mark.parametrize("name", CLASSES)
def test_the_copy_has_every_import_and_nothing_of_the_other_models(name, tmp_path):
    copy_code(AUTO_MAPS[name], tmp_path)
    for file, code in code_in(tmp_path).items():
        for node in ast.walk(ast.parse(code)):
            if isinstance(node, ast.ImportFrom) and node.level:
                assert node.level == 1, file
                assert (tmp_path / f"{node.module}.py").exists(), file
            elif isinstance(node, ast.Import | ast.ImportFrom):
                imported = [node.module] if isinstance(node, ast.ImportFrom) else [each.name for each in node.names]
                packages = {module.partition(".")[0] for module in imported}
                assert packages <= sys.stdlib_module_names | INSTALLED_WITH_TRANSFORMERS, file

    other_folders = set(OWN_FOLDERS.values()) - {OWN_FOLDERS[name]}
    assert {path.name for path in MODULES if path.parent.name in other_folders}.isdisjoint(os.listdir(tmp_path))
    assert {path.suffix for path in tmp_path.iterdir()} == {".py"}  # a checkpoint never has C++ compiled


def test_without_the_package_a_folder_loads_saves_and_loads_again(tmp_path):
    config = {"hidden_size": 8, "intermediate_size": 8, "num_attention_heads": 2, "num_hidden_layers": 2}
    models = {name: getattr(afa_hf.model, name)(AFAConfig(**config)).eval() for name in CLASSES}
    for name, model in models.items():
        # An earlier save left a file that is no longer needed, and an old version of one that is.
        save_folder(model, tmp_path / name)
        for stale in ("recurrent.py", "precision.py"):
            (tmp_path / name / stale).write_text("raise AssertionError('Stale code was run.')")
        save_folder(model, tmp_path / name)

    bare = subprocess.run(
        [sys.executable, "-c", LOAD_SAVE_AND_LOAD],
        input=json.dumps({name: list(AUTO_MAPS[name])[-1] for name in CLASSES}),
        cwd=tmp_path,
        env=os.environ | {"HF_MODULES_CACHE": str(tmp_path / "modules")},
        capture_output=True,
        text=True,
    )
    assert bare.returncode == 0, bare.stderr
    for name, result in json.loads(bare.stdout).items():
        expected = next(value for field, value in models[name](READINGS).items() if field != "loss")
        torch.testing.assert_close(torch.tensor(result), expected, rtol=0, atol=1e-4)
        (tmp_path / name / "recurrent.py").unlink()
        assert code_in(tmp_path / f"{name}-again") == code_in(tmp_path / name)
