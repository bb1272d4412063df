"""Calculations and interlocks in point lists, over HTTP, and on points that come from a source."""

import csv
import io

import yaml

from peers.host import cli, simple, until
from peers.wire import LATCH_ON, Master

POINTS = {
    "analog_inputs": [
        {"index": "0-1", "name": "prąd {i}", "value": 4},
        {"index": 2, "name": "net", "calculate": "-`prąd 0` + max(`prąd 1`, 10)"},
    ],
    "binary_inputs": [{"index": "0-1", "name": "high{i}", "calculate": "`prąd {i}` > {n}0"}],
    "binary_outputs": [{"index": "0-1", "interlock": "!high{i}"}],
}


def export(folder, points):
    (folder / "host.yaml").write_text(yaml.safe_dump(simple(points=points)))
    result = cli("profile", folder / "host.yaml", "rtu", "--csv")
    assert (result.returncode, result.stderr) == (0, "")
    return result.stdout


def last_status(host, master):
    master.ask(f"05 {LATCH_ON}")
    return host.get("controls")[-1]["status"]


def test_expressions_survive_an_exported_list_and_cannot_act_as_formulas(start, own, tmp_path):
    exported = export(tmp_path, POINTS)
    rows = list(csv.DictReader(io.StringIO(exported)))
    assert [row["calculate"] for row in rows if row["calculate"]] == [
        "`prąd 0` > 10",
        "`prąd 1` > 10",
        "'-`prąd 0` + max(`prąd 1`, 10)",
    ]
    assert [row["interlock"] for row in rows if row["interlock"]] == ["!high0", "!high1"]
    (tmp_path / "points.csv").write_text(exported)
    assert export(tmp_path, "points.csv") == exported

    host = start(simple(points="points.csv"))
    master = own(Master.connect(host.port))
    assert (host.point("net")["value"], last_status(host, master)) == (6, "success")
    host.set("prąd 0", 11)
    assert (host.point("net")["value"], last_status(host, master)) == (-1, "blocked")


def test_a_calculated_point_refuses_an_update_and_takes_a_force(start):
    host = start(simple(points=POINTS))
    status, body = host.post([{"name": "prąd 0", "value": 1}, {"name": "net", "value": 1}])
    assert (status, body["entry"]) == (400, 1) and "is calculated" in body["error"]
    assert host.point("net")["value"] == 6
    assert host.post([{"name": "net", "value": 1}], route="force") == (204, "")
    assert host.point("net")["value"] == 1


def test_a_lost_source_spoils_a_calculation_and_blocks_an_output(start, own):
    device = start(simple())
    source = {"name": "ied", "dnp3": f"tcp://127.0.0.1:{device.port}", "address": 10, "poll": "100ms"}
    points = {
        "analog_inputs": [
            {"index": 0, "name": "volts", "from": {"source": "ied"}},
            {"index": 1, "name": "double", "calculate": "volts * 2"},
        ],
        "binary_outputs": [{"index": 0, "interlock": "double > 400"}],
    }
    host = start(simple(host={"sources": [source]}, points=points))
    master = own(Master.connect(host.port))
    until(lambda: host.point("double")["flags"] == ["online"])
    assert (host.point("double")["value"], last_status(host, master)) == (461, "success")
    device.stop()
    until(lambda: host.point("double")["flags"] == ["comm_lost"])
    assert (host.point("double")["value"], last_status(host, master)) == (461, "blocked")
