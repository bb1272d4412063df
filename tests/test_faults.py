"""Faults on demand: their routes, and the opendnp3 master under each of them."""

import http.client
import json

import opendnp3 as dnp3
import pytest
import yaml

from peers import wire
from peers.host import cli, simple, until
from peers.opendnp3_master import Master, crob

FAULTS = "/api/v1/outstations/rtu/faults"
TIMED_OUT = "FAILURE_RESPONSE_TIMEOUT"


def put(host, **faults):
    assert host.request("PUT", FAULTS, faults) == (204, "")


def poll(master):
    """How one event poll ends."""

    def results():
        return [result for task, result in master.tasks if task == "USER_TASK"]

    done = len(results())
    master.master.ScanClasses(dnp3.ClassField.AllEventClasses(), master.handler)
    return until(lambda: results()[done:])[0]


def counted(master):
    """The counter's events in order, without repeats."""
    return list(dict.fromkeys(event.value for event in master.events if event.type == "Counter"))


def count_to(host, last):
    for value in range(1, last + 1):
        host.set("count", value)
    return list(range(1, last + 1))


@pytest.mark.parametrize(
    "kind, value", [("delay", "1h"), ("drop", 1), ("corrupt", 1), ("wrong_sequence", 1), ("silent", True)]
)
def test_the_master_times_out_and_then_gets_every_event(start, own, kind, value):
    host = start(simple(faults={}))
    master = own(Master("tcp", host.port, timeout_ms=1000)).started()
    # A start-up task that the fault caught would hold back every poll.
    until(lambda: poll(master) == "SUCCESS")
    put(host, **{kind: value})
    values = count_to(host, 5)
    assert (poll(master), master.events) == (TIMED_OUT, [])
    until(lambda: host.metric("dnp3_faults_total", kind=kind))
    put(host)
    until(lambda: poll(master) == "SUCCESS")
    assert counted(master) == values


@pytest.mark.parametrize("kind, value", [("duplicate", 1), ("delay", "200ms")])
def test_the_master_rides_out(start, own, kind, value):
    host = start(simple(faults={kind: value}))
    master = own(Master("tcp", host.port)).started()
    values = count_to(host, 5)
    assert poll(master) == "SUCCESS" and [event.value for event in master.events] == values
    assert master.operate(crob("LATCH_ON"), 0, select=True) == "SUCCESS" and len(host.get("controls")) == 1
    assert host.metric("dnp3_faults_total", kind=kind)


@pytest.mark.parametrize("kind, value", [("drop", 1), ("corrupt", 1), ("wrong_sequence", 1), ("silent", True)])
def test_unsolicited_events_are_retried_until_the_fault_ends(start, own, kind, value):
    unsolicited = {"mode": "enabled", "confirm_timeout": "300ms", "backoff": "300ms"}
    host = start(simple(faults={}, unsolicited=unsolicited))
    master = own(Master("tcp", host.port)).completed("ENABLE_UNSOLICITED")
    put(host, **{kind: value})
    values = count_to(host, 5)
    until(lambda: host.metric("dnp3_faults_total", kind=kind) >= 3)
    assert host.metric("dnp3_events_confirmed_total") == 0
    put(host)
    until(lambda: host.metric("dnp3_events_confirmed_total") == 5 and counted(master) == values)


def test_the_master_recovers_from_a_restart_an_overflow_and_a_disconnect(start, own):
    host = start(simple(faults={}, restart={"warm_delay": "0s"}))
    master = own(Master("tcp", host.port)).started()
    values = count_to(host, 5)
    for mishap, task in [("restart", "CLEAR_RESTART"), ("overflow", "STARTUP_INTEGRITY_POLL")]:
        until(lambda: poll(master) == "SUCCESS")
        done = master.tasks.count((task, "SUCCESS"))
        assert host.post({"once": mishap}, route="faults/once") == (204, "")
        poll(master)
        master.completed(task, done + 1)
    assert host.post({"once": "disconnect"}, route="faults/once") == (204, "")
    until(lambda: host.metric("dnp3_channel_connections_total") == 2)
    until(lambda: poll(master) == "SUCCESS")
    assert counted(master) == values


def test_the_master_sees_a_status_an_indication_and_a_skew(start, own):
    host = start(simple(faults={}))
    master = own(Master("tcp", host.port, time_sync="NonLAN")).started()
    put(host, control_status="hardware_error", clock_skew="-1h")
    assert master.operate(crob("LATCH_ON"), 0) == "HARDWARE_ERROR" and host.point("breaker")["value"] is False
    host.set("count", 1)
    assert poll(master) == "SUCCESS"
    put(host)
    host.set("count", 2)
    assert poll(master) == "SUCCESS"
    assert 3_600_000 <= master.events[1].time - master.events[0].time < 3_660_000
    put(host, indications=["need_time"])
    poll(master)
    master.completed("NON_LAN_TIME_SYNC")


def test_faults_need_the_key(start):
    host = start(simple())
    assert host.request("PUT", FAULTS, {})[0] == host.request("GET", FAULTS)[0] == 403
    assert host.post({"once": "restart"}, route="faults/once")[0] == 403
    assert "dnp3_faults_total" not in host.get("/metrics")
    assert host.reload(simple(faults={}))
    put(host, drop=1)
    assert host.reload(simple()) and host.request("PUT", FAULTS, {})[0] == 403


def test_a_body_replaces_the_whole_set_and_what_is_read_can_be_put_back(start):
    host = start(simple(faults={"drop": 0.25}))
    assert host.get()["problems"] == ["master 1 has faults on demand: drop"]
    put(host, clock_skew="-90s", timeline=[{"at": "1h", "lasts": "1m", "faults": {"control_status": "local"}}])
    faults = host.get("faults")
    assert (faults["drop"], faults["clock_skew"]) == (0, "-1m 30s")
    put(host, **faults)
    assert host.get("faults") == faults
    put(host)
    assert host.get()["problems"] == []


def test_bad_values_are_refused_with_their_cause_and_change_nothing(start, tmp_path):
    host = start(simple(faults={"drop": 0.25}))
    for faults, cause in [
        ({"drop": 1.5}, "drop: 1.5 is not a share"),
        ({"corrupt": -1}, "corrupt: -1 is not a share"),
        ({"delay": "soon"}, "not a duration"),
        ({"dorp": 1}, "dorp"),
        ({"control_status": "success"}, "not a choice"),
        ({"indications": ["fire"]}, "not a choice"),
        ({"masters": [2]}, "no master with address 2"),
        ({"timeline": [{"at": "1s"}]}, "does nothing"),
        ({"timeline": [{"faults": {"seed": 1}}]}, "of its own"),
    ]:
        status, body = host.request("PUT", FAULTS, faults)
        assert status == 400 and cause in body["error"]
        (tmp_path / "bad.yaml").write_text(yaml.safe_dump(simple(faults=faults)))
        result = cli("check", tmp_path / "bad.yaml")
        assert result.returncode != 0 and cause in result.stderr
    assert host.request("PUT", FAULTS, [])[0] == 400
    assert host.get("faults")["drop"] == 0.25


def test_the_trace_marks_a_fault_with_the_frames_that_it_struck(start, own):
    host = start(simple(faults={"drop": 1}))
    connection = own(http.client.HTTPConnection("127.0.0.1", host.http_port, timeout=20))
    connection.request("GET", "/api/v1/outstations/rtu/trace")
    events = (json.loads(line[5:]) for line in connection.getresponse() if line.startswith(b"data:"))
    assert next(events) == {}
    own(wire.Master.connect(host.port)).stream.sendall(wire.frame(0xC4, 10, 1, bytes.fromhex("c0 c0 01 3c0106")))
    assert next(events)["direction"] == "received"
    mark = next(events)
    assert mark["fault"] == "drop" and mark["hex"].startswith("05 64") and mark["lines"]
