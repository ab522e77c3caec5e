from pathlib import Path

import pytest

from afa_hf import AFAConfig
from afa_hf.training.run import load_run

CONFIGS = Path(__file__).parents[2] / "configs"


def test_later_files_and_flags_win():
    files = ["model/medium.yaml", "train/thorough.yaml", "train/multivariate.yaml"]
    run = load_run([CONFIGS / name for name in files], max_steps=7, seed=None)
    assert (run.max_steps, run.batch_size, run.eval_steps, run.seed) == (7, 8, 250, 0)
    assert (run.model["hidden_size"], run.model["channel_mixing"]) == (128, True)


@pytest.mark.parametrize(
    "path", sorted([*CONFIGS.glob("model/*"), *CONFIGS.glob("train/*")]), ids=lambda path: path.name
)
def test_shipped_configs_are_valid(path):
    settings = load_run([path]).model
    assert settings.keys() <= AFAConfig(**settings).__dataclass_fields__.keys()


def test_a_batch_is_split_evenly_or_refused():
    run = load_run(batch_size=24, gradient_accumulation_steps=3)
    assert run.device_batch_size(num_processes=2) == 4
    with pytest.raises(ValueError, match="multiple of 9"):
        run.device_batch_size(num_processes=3)


def test_a_rate_that_yaml_reads_as_text_is_a_number(tmp_path):
    (tmp_path / "run.yaml").write_text("learning_rate: 1e-3")
    assert load_run([tmp_path / "run.yaml"]).learning_rate == 0.001


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("max_step: 3", "Did you mean 'max_steps'"),
        ("batch_size: 0", "Bad batch_size 0"),
        ("a: [", "not valid YAML"),
        ("- 1", "name: value"),
        ("holdout: 0.9", "at most 0.6"),
    ],
)
def test_bad_settings_are_named(tmp_path, text, message):
    (tmp_path / "run.yaml").write_text(text)
    with pytest.raises(ValueError, match=message):
        _ = load_run([tmp_path / "run.yaml"]).split
