import json
import os
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from huggingface_hub import ModelCard
from markdown_it import MarkdownIt
from transformers import AutoModelForTimeSeriesPrediction

from afa_hf import AFAConfig, AFAForStateEstimation, AFAForTimeSeriesPrediction, AFAPipeline
from afa_hf.cli.main import main
from afa_hf.hub.card import TrainingReport
from afa_hf.hub.folder import find_card, save_folder

SIZES = {"hidden_size": 8, "intermediate_size": 8, "num_attention_heads": 2, "num_hidden_layers": 1}
LOADERS = (AutoModelForTimeSeriesPrediction.from_pretrained, AFAPipeline.from_pretrained)


def forecaster(**settings):
    return AFAForTimeSeriesPrediction(AFAConfig(**SIZES, **settings))


def edit_config(folder, **changes):
    (folder / "config.json").write_text(json.dumps(json.loads((folder / "config.json").read_text()) | changes))


def run_snippets(card):
    printed = []
    for token in MarkdownIt().parse(card):
        if token.type == "fence":
            exec(token.content, {"print": printed.append})
    return printed


def test_the_card_of_a_training_run_has_its_settings_and_scores_but_no_rows(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    days = pd.date_range("1987-03-01", periods=120)
    levels = 73_000 + np.random.default_rng(0).normal(size=120)
    pd.DataFrame({"day": days, "patient": "Grace", "level": levels}).to_csv("levels.csv", index=False)
    Path("tiny.yaml").write_text(json.dumps({"model": SIZES, "batch_size": 2, "learning_rate": 0.0123}))
    flags = ["levels.csv", "--id", "patient", "--horizon", "3"]
    assert main(["train", *flags, "--from=scratch", "--config=tiny.yaml", "--max-steps=1", "--output=model"]) == 0
    assert main(["evaluate", *flags, "--model", "model", "--json"]) == 0

    card = ModelCard.load("model/README.md")
    assert (card.data.library_name, card.data.pipeline_tag) == ("transformers", "time-series-forecasting")
    assert "| `learning_rate` | 0.0123 |" in card.text
    for row in json.loads(capsys.readouterr().out)["scores"]:
        assert f"| `level` | `{row['method']}` | {row['mae']:.4g} |" in card.text
    assert not re.search(r"Grace|1987-|\b7[23],?[09]\d\d\b", card.text)
    assert [len(result) for result in run_snippets(card.text)] == [24, 24]


def test_the_card_of_a_fitted_estimator_scores_it_beside_the_last_value(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    levels = np.sin(np.arange(40)) + np.random.default_rng(0).normal(0, 0.1, 40)
    pd.DataFrame({"time": range(40), "level": levels}).to_csv("levels.csv", index=False)
    assert main(["filter", "levels.csv", "--attention-type", "kalman", "--save", "model", "--output", "out.csv"]) == 0

    card = ModelCard.load("model/README.md").text
    errors = dict(re.findall(r"\| `level` \| `(\w+)` \| (\S+)", card))
    assert float(errors["naive"]) == pytest.approx(np.abs(np.diff(levels)).mean(), rel=1e-3)
    assert float(errors["afa"]) < float(errors["naive"]) / 2
    assert run_snippets(card)[0].shape == (5, 1)


def test_column_names_stay_text_in_the_card_and_its_snippets(tmp_path):
    names = ['a | b "c" \\', "<b>bold</b> [link](x) `code`", "two\n```\n---\nlines: 2", "Température\u2028°C"]
    model = forecaster(target_names=names, covariate_names=names, num_past_covariates=4, num_future_covariates=2)
    folder = tmp_path / 'a "folder"'
    save_folder(model, folder, TrainingReport(scores=[{"target_name": name, "mae": 1.0} for name in names]))

    card = ModelCard.load(folder / "README.md")
    assert set(card.data.to_dict()) == {"library_name", "pipeline_tag", "tags"}
    html = MarkdownIt().enable("table").render(card.text)
    assert set(re.findall(r"<(\w+)", html)) == {
        "h1",
        "h2",
        "p",
        "pre",
        "code",
        "table",
        "thead",
        "tbody",
        "tr",
        "th",
        "td",
    }
    assert html.count("<td>1</td>\n</tr>") >= len(names)
    assert "Température" in html
    assert [len(result) for result in run_snippets(card.text)] == [24, 24]


def test_saving_replaces_our_files_and_keeps_the_users(tmp_path):
    (tmp_path / "layers.py").write_text("mine")
    save_folder(forecaster(), tmp_path)
    save_folder(forecaster(prediction_length=77), tmp_path)
    assert [path.read_text() for path in tmp_path.glob("*.bak")] == ["mine"]
    assert find_card(tmp_path) == tmp_path / "README.md"

    edited = (tmp_path / "README.md").read_text().replace("| 77 |", "| 77, my choice |")
    (tmp_path / "README.md").write_text(edited)
    save_folder(forecaster(prediction_length=88), tmp_path)
    assert (tmp_path / "README.md").read_text() == edited
    assert "| 88 |" in find_card(tmp_path).read_text()


def test_a_file_that_the_earlier_checkpoint_did_not_use_is_the_users(tmp_path):
    save_folder(AFAForStateEstimation(AFAConfig()), tmp_path)
    (tmp_path / "modeling_forecast.py").write_text("mine")
    with (tmp_path / "precision.py").open("a") as older_version:
        older_version.write("# as an earlier release had it\n")
    save_folder(forecaster(), tmp_path)
    assert [path.read_text() for path in tmp_path.glob("*.bak")] == ["mine"]


def test_code_is_saved_exactly_where_the_config_points_to_it(tmp_path):
    forecaster().save_pretrained(tmp_path / "plain")
    assert set(os.listdir(tmp_path / "plain")) == {"config.json", "model.safetensors"}
    save_folder(forecaster(), tmp_path / "first")
    AFAForTimeSeriesPrediction.from_pretrained(tmp_path / "first").save_pretrained(tmp_path / "second")
    assert set(os.listdir(tmp_path / "second")) == set(os.listdir(tmp_path / "first")) - {"README.md"}


@pytest.mark.parametrize("load", LOADERS)
def test_a_checkpoints_code_is_not_run(tmp_path, load):
    save_folder(forecaster(), tmp_path)
    for file in tmp_path.glob("*.py"):
        file.write_text("raise AssertionError('This code was run.')")
    for options in ({}, {"trust_remote_code": True}):
        assert type(load(tmp_path, **options)) in (AFAForTimeSeriesPrediction, AFAPipeline)


@pytest.mark.parametrize("load", LOADERS)
def test_truncated_weights_and_newer_formats_are_refused(tmp_path, load):
    forecaster().save_pretrained(tmp_path)
    weights = tmp_path / "model.safetensors"
    for size in (weights.stat().st_size - 1, 100, 0):
        os.truncate(weights, size)
        with pytest.raises(ValueError, match="cut short"):
            load(tmp_path)
    edit_config(tmp_path, format_version=99, hidden_size=[8, 16])
    with pytest.raises(ValueError, match=r"format version 99.*Upgrade afa_hf"):
        load(tmp_path)


@pytest.mark.parametrize("load", LOADERS)
def test_no_pickle_is_read(tmp_path, load, monkeypatch):
    monkeypatch.setattr(torch, "load", lambda *args, **kwargs: pytest.fail("A pickle was read."))
    model = forecaster()
    model.config.save_pretrained(tmp_path)
    for name in ("pytorch_model.bin", "adapter_model.bin"):
        torch.save(model.state_dict(), tmp_path / name)
    edit_config(tmp_path, transformers_weights="adapter_model.bin")
    with pytest.raises(OSError, match="safetensors"):
        load(tmp_path)
