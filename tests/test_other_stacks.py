"""The outstations of dnp3py and py1815 as sources, seen through the host by opendnp3's master."""

import time
from collections import namedtuple

import opendnp3 as dnp3
import pytest

from peers.host import free_port, simple, until
from peers.opendnp3_master import Master, crob
from peers.stacks import POINTS, Stack

each_stack = pytest.mark.parametrize("stack", ["dnp3py", "py1815"])
Site = namedtuple("Site", "device host master")
#: For each type of the device's, the master's name for it and its first index there.
PLACES = {
    "binary_input": ("Binary", 0),
    "analog_input": ("Analog", 0),
    "counter": ("Counter", 0),
    "frozen_counter": ("Counter", 10),
    "binary_output": ("BinaryOutputStatus", 0),
    "analog_output": ("AnalogOutputStatus", 0),
}
#: The types that have events, and whether those carry times.
TIMED = {
    "dnp3py": {"binary_input": False, "analog_input": False, "counter": True},
    "py1815": {"binary_input": True, "analog_input": True, "frozen_counter": True},
}
ONLINE, COMM_LOST, STATE = 0x01, 0x04, 0x80
LONG_AGO = 1_700_000_000_000


def now():
    return time.time_ns() // 10**6


def started(device):
    """Waits until the host has cleared the device's restart bit and set its clock."""
    until(lambda: not (state := device.state())["restart"] and not state["need_time"])


@pytest.fixture
def site(stack, start, own):
    """Starts a device, a host with these keys for that source, and a master."""

    def build(**keys):
        port = free_port()
        device = own(Stack(stack, port))
        points = {f"{kind}s": [{"index": "0-2", "from": {"source": "ied"}}] for kind in POINTS}
        del points["frozen_counters"]
        points["counters"].append(
            {"index": "10-12", "from": {"source": "ied", "index": "0-2", "type": "frozen_counter"}}
        )
        source = {"name": "ied", "dnp3": f"tcp://127.0.0.1:{port}", "address": 10, "poll": "50ms", "timeout": "1s"}
        host = start(simple(points=points, unsolicited={"mode": "enabled"}) | {"sources": [source | keys]})
        until(lambda: host.metric("dnp3_source_up"))
        started(device)
        return Site(device, host, own(Master("tcp", host.port)).started())

    return build


def without_state(reading):
    return reading.value, reading.flags & ~STATE


def scan(master):
    """What the master reads now, in the shape of `POINTS`."""
    master.scan()
    return {
        kind: [without_state(master[name, first + index]) for index in range(3)]
        for kind, (name, first) in PLACES.items()
    }


def check_events(stack, site, rounds):
    """Changes a point of each type this many times at once, and follows the events to the master."""
    device, host, master = site
    seen, taken, began = len(master.events), host.metric("dnp3_source_events_total"), now()
    changes = [
        (kind, 0, n % 2 == 0 if kind == "binary_input" else 1000 + n, 0x11 if n == 3 else ONLINE, LONG_AGO + 10 * n + k)
        for n in range(rounds)
        for k, kind in enumerate(TIMED[stack])
    ]
    device.update("change", changes)
    until(lambda: len(master.events) >= seen + len(changes))
    until(lambda: device.state()["events"] == 0)
    master.scan()
    events = master.events[seen:]
    assert len(events) == len(changes) == host.metric("dnp3_source_events_total") - taken
    for kind, is_timed in TIMED[stack].items():
        sent = [change[2:] for change in changes if change[0] == kind]
        got = [event for event in events if event[:2] == PLACES[kind]]
        assert [without_state(event) for event in got] == [change[:2] for change in sent]
        times = [event.time for event in got]
        if is_timed:
            assert times == [change[2] for change in sent]
        else:
            assert [began, *times, now()] == sorted([began, *times, now()])
    return events


@each_stack
def test_static_values_of_every_type_arrive_with_their_flags(site):
    assert scan(site().master) == POINTS


@each_stack
@pytest.mark.parametrize("procedure", ["delay", "lan"])
def test_the_devices_clock_is_set(site, procedure):
    began = now()
    [written] = site(time_sync=procedure).device.state()["times"]
    assert began <= written <= now() + 1000


@each_stack
def test_polled_events_arrive_once_and_in_order_with_their_times(stack, site):
    # More than a fragment holds.
    running = site(unsolicited=False)
    check_events(stack, running, rounds=100)
    polls = running.host.metric("dnp3_source_polls_total")
    until(lambda: running.host.metric("dnp3_source_polls_total") >= polls + 3)
    assert running.host.metric("dnp3_source_events_total") == 300
    assert running.host.metric("dnp3_source_bad_replies_total") == 0


@pytest.mark.parametrize("stack", ["py1815"])
def test_unsolicited_events_arrive_with_no_poll(stack, site):
    running = site(poll="1h", integrity="1h")
    until(lambda: running.device.state()["unsolicited"] == [1, 2, 3])
    times = [event.time for event in check_events(stack, running, rounds=10)]
    assert times == sorted(times)


@each_stack
def test_controls_arrive_once_and_their_statuses_come_back(site):
    device, _, master = site()
    for command, what in [
        (crob("LATCH_ON"), [0x03, 1, 100, 0]),
        (crob("PULSE_ON", "TRIP"), [0x81, 1, 100, 0]),
        (dnp3.AnalogOutputInt16(-300), -300),
        (dnp3.AnalogOutputInt32(20000), 20000),
        (dnp3.AnalogOutputFloat32(4.5), 4.5),
    ]:
        for index, status in enumerate(["SUCCESS", "BLOCKED", "LOCAL"]):
            assert master.operate(command, index) == status
            assert device.received(1) == [["direct_operate", index, what]]
            assert master.operate(command, index, select=True) == status
            steps = ["select", "operate"] if status == "SUCCESS" else ["select"]
            assert device.received(len(steps)) == [[step, index, what] for step in steps]


@each_stack
def test_a_stopped_device_is_comm_lost_until_it_has_started_again(stack, site):
    device, host, master = running = site()
    device.update("change", [("analog_input", 0, 555, ONLINE, LONG_AGO)])
    until(lambda: master["Analog", 0].value == 555)
    device.close()
    until(lambda: without_state(master["Analog", 0]) == (555, COMM_LOST))
    flags = {flags & (ONLINE | COMM_LOST) for points in scan(master).values() for _, flags in points}
    assert flags == {COMM_LOST}
    assert master.operate(crob("LATCH_ON"), 0) == "DOWNSTREAM_FAIL"

    device.start()
    until(lambda: host.metric("dnp3_source_up"))
    started(device)
    assert scan(master) == POINTS
    check_events(stack, running, rounds=5)


@pytest.mark.parametrize("stack", ["py1815"])
def test_a_restart_on_an_open_connection_is_cleared_and_unsolicited_responses_are_enabled_again(stack, site):
    device, host, _ = running = site(poll="1h", integrity="1h")
    until(lambda: device.state()["unsolicited"] == [1, 2, 3])
    device.update("restart")
    started(device)
    until(lambda: device.state()["unsolicited"] == [1, 2, 3])
    check_events(stack, running, rounds=5)
    assert host.metric("dnp3_source_failures_total") == 0
