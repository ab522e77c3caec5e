import json
import subprocess
import sys

from afa_hf.cli.main import main

TABLE = "Flow\ndate,site,flow\n2024-01-01,007,\n2024-01-02,007,1.5\n2024-01-03,007,2.5\n2024-01-01,b,\n"


def test_json_counts_observed_values_and_never_loads_torch():
    script = "import sys, afa_command as m; m.main(['inspect', '-', '--json']); assert 'torch' not in sys.modules"
    result = subprocess.run([sys.executable, "-c", script], input=TABLE, capture_output=True, text=True, check=True)
    report = json.loads(result.stdout)
    assert report["series"][0] == {
        "id": "007",
        "target": "flow",
        "observations": 2,
        "first_time": "2024-01-02T00:00:00",
        "last_time": "2024-01-03T00:00:00",
        "first_value": 1.5,
        "last_value": 2.5,
        "spacing": "1 day",
        "season": None,
    }
    assert (report["series"][1]["observations"], report["series"][1]["first_time"]) == (0, None)
    assert report["evidence"][0]["season"] == "no cycle stands out"
    assert "header is on line 2" in report["notes"][0]


def test_the_table_for_people_escapes_control_characters(tmp_path, capsys):
    (path := tmp_path / "flow.csv").write_text(TABLE.replace("007", "\x1b[31mred"))
    assert main(["inspect", str(path)]) == 0
    printed = capsys.readouterr().out
    assert printed.startswith("4 rows; time in 'date'; ids in 'site'")
    assert "\x1b" not in printed
