"""The opendnp3 master against the binary."""

import queue
import time

import opendnp3 as dnp3
import pytest

from peers.host import demo_config, simple, until
from peers.opendnp3_master import MASTER_TIME, Master, crob

STAMP, MILLIS = "2024-05-01T10:00:00.020Z", 1714557600020


def test_start_up_and_integrity_poll(start, own):
    host = start(simple(unsolicited={"mode": "enabled"}))
    master = own(Master("tcp", host.port)).completed("ENABLE_UNSOLICITED")
    assert {"DISABLE_UNSOLICITED", "CLEAR_RESTART", "STARTUP_INTEGRITY_POLL"} < {task for task, _ in master.tasks}
    assert {result for _, result in master.tasks} == {"SUCCESS"}
    assert {reading.type: (reading.value, reading.flags) for reading in master.handler.latest.values()} == {
        "Binary": (False, 0x01),
        "DoubleBitBinary": (dnp3.DoubleBit.DETERMINED_OFF, 0x41),
        "Counter": (0, 0x01),
        "Analog": (230.5, 0x01),
        "BinaryOutputStatus": (False, 0x01),
        "AnalogOutputStatus": (0, 0x01),
    }
    [session] = host.get()["sessions"]
    assert (session["state"], session["iin"], session["unsolicited_classes"]) == ("connected", [], [1, 2, 3])


@pytest.mark.parametrize("mode", ["disabled", "enabled"])
def test_events_arrive_with_their_values_flags_and_times(start, own, mode):
    host = start(simple(unsolicited={"mode": mode}))
    master = own(Master("tcp", host.port)).started()
    host.set("closed", True, time=STAMP)
    host.set("volts", -12.25, time=STAMP, flags=["comm_lost"])
    host.set("count", 2**32 - 1, time=STAMP)
    before = time.time_ns() // 10**6
    host.set("position", "on", flags=["online", "chatter_filter"])
    after = time.time_ns() // 10**6
    if mode == "disabled":
        master.scan(dnp3.ClassField.AllEventClasses())
    until(lambda: len(master.events) == 4)
    assert master.events[:3] == [
        ("Binary", 0, True, 0x81, MILLIS),
        ("Analog", 0, -12.25, 0x04, MILLIS),
        ("Counter", 0, 2**32 - 1, 0x01, MILLIS),
    ]
    assert master.events[3].flags == 0xA1 and before <= master.events[3].time <= after
    until(lambda: host.metric("dnp3_events_confirmed_total") == 4)
    assert (host.metric("dnp3_unsolicited_responses_total") > 1) == (mode == "enabled")


@pytest.mark.parametrize("select", [False, True])
def test_controls(start, own, select):
    host = start(simple())
    master = own(Master("tcp", host.port)).started()
    assert master.operate(crob("PULSE_ON", "CLOSE"), 0, select) == "SUCCESS"
    for command in [
        dnp3.AnalogOutputInt16(-7),
        dnp3.AnalogOutputInt32(-70000),
        dnp3.AnalogOutputFloat32(1.5),
        dnp3.AnalogOutputDouble64(2.25),
    ]:
        assert master.operate(command, 0, select) == "SUCCESS"
        assert master.scan()["AnalogOutputStatus", 0].value == command.value
    assert master["Binary", 0].value and master["BinaryOutputStatus", 0].value
    assert master.operate(dnp3.AnalogOutputInt16(1001), 0, select) == "OUT_OF_RANGE"
    assert master.operate(crob("LATCH_ON"), 9, select) == "NOT_SUPPORTED"
    log = host.get("controls")
    assert [entry["status"] for entry in log] == ["success"] * 5 + ([] if select else ["out_of_range", "not_supported"])
    assert (log[0]["master"], log[0]["type"], log[0]["index"], log[0]["command"]["operation"]) == (
        1,
        "binary_output",
        0,
        "close",
    )


@pytest.mark.parametrize(("procedure", "task"), [("LAN", "LAN_TIME_SYNC"), ("NonLAN", "NON_LAN_TIME_SYNC")])
def test_time_sync_puts_events_on_the_masters_clock(start, own, procedure, task):
    host = start(simple(time_sync="at_start"))
    master = own(Master("tcp", host.port, time_sync=procedure)).completed(task).started()
    host.set("closed", True)
    assert 0 <= master.scan().events[0].time - MASTER_TIME < 60_000
    assert host.get()["sessions"][0]["iin"] == []


@pytest.mark.parametrize(("kind", "closed"), [("COLD", False), ("WARM", True)])
def test_restart(start, own, kind, closed):
    host = start(simple(unsolicited={"mode": "enabled"}, restart={"cold_delay": "100ms", "warm_delay": "100ms"}))
    host.set("closed", True)
    master, results = own(Master("tcp", host.port)).completed("ENABLE_UNSOLICITED"), queue.Queue()
    master.master.Restart(getattr(dnp3.RestartType, kind), lambda result: results.put(result.summary.name))
    assert results.get(timeout=10) == "SUCCESS"
    master.completed("CLEAR_RESTART", 2).completed("STARTUP_INTEGRITY_POLL", 2).completed("ENABLE_UNSOLICITED", 2)
    assert master["Binary", 0].value == closed


def test_a_response_of_many_fragments(start, own):
    host = start(simple(points={"analog_inputs": [{"index": "0-2999", "value": 0}]}))
    assert host.post([{"type": "analog_input", "index": n, "value": n} for n in range(1, 1001)])[0] == 204
    master = own(Master("tcp", host.port)).started()
    assert [event.value for event in master.events] == list(range(1, 1001))
    assert [master["Analog", n].value for n in range(3000)] == [*range(1001)] + [0] * 1999


def test_every_outstation_of_the_demo(start, own):
    host = start(demo_config())
    for channel, outstation, address, analogs in [
        ("scada", 10, 1, 4),
        ("scada", 21, 1, 8),
        ("meter1", 31, 1, 40),
        ("scada", 4, 3, 2),
    ]:
        master = own(Master("tcp", host.ports[channel], address=address, outstation=outstation)).started()
        assert [reading.flags for reading in master.handler.latest.values() if reading.type == "Analog"] == [
            1
        ] * analogs
