import re
from pathlib import Path

import pytest

PAGE = (Path(__file__).parents[3] / "docs/integrations.md").read_text("utf-8")
EXAMPLES = re.findall(r"```python\n(.*?)```", PAGE, re.DOTALL)


@pytest.mark.parametrize(
    ("name", "printed"),
    [("AFAForecaster", "upper"), ("AFAPredictor", "MASE[0.5]"), ("AFAForecastingModel", "SQL"), ("unique_id", "ds")],
)
def test_each_example_runs_by_itself(name, printed, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    [example] = [example for example in EXAMPLES if re.search(rf"\b{name}\b", example)]
    exec(example, {})
    assert printed in capsys.readouterr().out


def test_the_reconciled_forecasts_add_up():
    [example] = [example for example in EXAMPLES if "MinTrace" in example]
    exec(example, names := {})
    table = names["coherent"].pivot(index="ds", columns="unique_id", values="mean/MinTrace_method-wls_struct")
    assert table[names["tags"]["chain/region/store"]].sum(axis=1).tolist() == pytest.approx(table["all"].tolist())
    assert table["all"].sum() == pytest.approx(4 * (7 * 20 + 10), rel=0.05)
