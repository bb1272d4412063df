"""The history over HTTP: its shapes, its filters, its CSV file, and a kill."""

import csv
import io
import shutil

import pytest
import yaml

from peers.host import ROOT, simple
from peers.wire import LATCH_ON, Master

HISTORY = "/api/v1/outstations/rtu/history"


def keeping(**more):
    return simple(history={"capacity": 100}, **more)


def test_entries_are_shaped_as_in_the_other_listings_and_outlive_a_kill(start, own):
    config = keeping(host={"state_dir": "state"})
    host = start(config)
    own(Master.connect(host.port)).ask(f"05 {LATCH_ON}")
    expected = [*host.get("controls"), host.point("breaker"), host.point("closed")]
    host.post([{"name": "volts", "value": 12}], route="force")
    expected.append(host.point("volts") | {"action": "force"})
    host.post([{"name": "volts"}], route="release")
    expected.append(host.point("volts") | {"action": "release"})
    host.set("position", "on", time="2024-05-01T10:00:00.020Z")
    expected.append(host.point("position"))
    assert len(expected) == 6 and host.get("history") == expected
    host.process.kill()
    host.process.wait()
    assert start(config).get("history") == expected


def test_without_the_key_the_history_is_empty(start):
    host = start(simple())
    host.set("volts", 1)
    assert host.get("history") == [] and host.get()["history"] is False


def test_filters_and_paging(start):
    host = start(keeping())
    for second, name in enumerate(["volts", "count", "volts", "count", "volts"], 1):
        host.set(name, second, time=f"2024-05-01T10:00:0{second}Z")
    for query, values in {
        "since=2024-05-01T10:00:02Z&until=2024-05-01T12:00:04%2B02:00": [2, 3, 4],
        "point=volts": [1, 3, 5],
        "point=volt": [],
        "point=counter+0": [2, 4],
        "search=OLT&offset=1&limit=1": [3],
        "order=newest&limit=2": [5, 4],
    }.items():
        assert [entry["value"] for entry in host.get(f"history?{query}")] == values, query
    for query, cause in {"since=today": "with a zone", "format=xml": "csv", "order=up": "newest"}.items():
        status, body = host.request("GET", f"{HISTORY}?{query}")
        assert status == 400 and cause in body["error"]


@pytest.mark.parametrize("text", ["=1+1", "@SUM(A1)", "-2+3", '+a,"b";ł'])
def test_text_stays_text_in_the_file_and_numbers_stay_numbers(start, own, text):
    points = {
        "analog_inputs": [{"index": 0, "name": text, "unit": text}],
        "octet_strings": [{"index": 0, "name": "label"}],
        "analog_outputs": [{"index": 0, "scale": 10, "min": 0}],
    }
    host = start(keeping(points=points))
    host.set(text, -1.5)
    host.set("label", f" {text}")
    own(Master.connect(host.port)).ask("05 2902 17 01 00 e7ff 00")
    file = host.get("history?format=csv")
    assert file.startswith("\ufeff") != text.isascii()
    number, label, control = csv.DictReader(io.StringIO(file.removeprefix("\ufeff")))
    assert [number[key] for key in ["name", "unit", "value", "flags"]] == [f"'{text}", f"'{text}", "-1.5", "online"]
    assert label["value"] == f"' {text}"
    assert list(control.values())[1:] == [
        *["control", "analog_output", "0", "", "-2.5", "", ""],
        *["1", "direct_operate", "g41v2", "out_of_range"],
    ]


@pytest.mark.parametrize("text", ["007", "1E5", "1.10"])
def test_text_that_looks_like_a_number_is_quoted(start, text):
    host = start(keeping(points={"analog_inputs": [{"index": 0, "name": text, "unit": text}]}))
    host.set(text, 1.5)
    assert f',0,"{text}",1.5,"{text}",' in host.get("history?format=csv")


def test_a_store_from_before_histories_gains_one(start, tmp_path):
    shutil.copytree(ROOT / "tests/fixtures/format-2/state", tmp_path / "state")
    config = yaml.safe_load((ROOT / "tests/fixtures/format-2/host.yaml").read_text())
    outstation = config["outstations"][0]
    outstation["history"] = {"capacity": 5}
    host = start(config)
    assert host.post([{"type": "analog_input", "index": 0, "value": 77}], outstation["name"]) == (204, "")
    host.process.kill()
    host.process.wait()
    assert [entry["value"] for entry in start(config).get("history", outstation["name"])] == [77]
