"""Real devices feed the host, and real masters see and operate them through it."""

import contextlib
import socket
import struct
import threading
import time

import opendnp3 as dnp3
import pytest

from peers.devices import Device
from peers.host import ROOT, cli, demo_config, free_port, simple, until
from peers.opendnp3_master import Master, crob
from peers.wire import CLASS_0, LATCH_ON, Cable
from peers.wire import Master as BareMaster

QUICK = {"poll": "100ms", "timeout": "1s"}


def point(index, name, source, /, **where):
    return {"index": index, "name": name, "from": {"source": source, **where}}


def flags(host, name):
    return host.point(name)["flags"]


def online(host, outstation="rtu"):
    until(
        lambda: all(
            point["flags"] == ["online"] for point in host.get("points", outstation) if "input" in point["type"]
        )
    )


def test_three_devices_feed_two_control_centres(start, own, tmp_path):
    cable, modbus_port, dnp3_port = own(Cable(tmp_path)), free_port(), free_port()
    meter, drive, relay = (
        own(Device(*how))
        for how in [("modbus", "tcp", modbus_port), ("modbus", "rtu", cable.b), ("dnp3", "tcp_server", dnp3_port)]
    )
    first = {
        "binary_inputs": [
            point("0-3", "relay{i}", "relay"),
            point(4, "input", "meter", discrete=1),
            point("5-6", "bit{i}", "meter", holding=107, bit=1),
        ],
        "analog_inputs": [
            point(0, "volts", "meter", holding=100, format="f32"),
            point(1, "signed", "meter", holding=104, format="i16", multiplier=0.5, offset=10),
            point(2, "double", "meter", input=0, format="f64"),
            point(3, "large", "meter", input=4, format="u64"),
            point(4, "unit4", "drive1", holding=100, format="f32"),
            point(5, "unit5", "drive2", holding=100, format="f32"),
            point(6, "amps", "relay", index=2) | {"deadband": 1000},
        ],
        "counters": [point(0, "swapped", "drive1", holding=105, format="u32", order="cdab")],
        "binary_outputs": [
            point("0-1", "breaker{i}", "relay"),
            point(2, "coil", "meter", coil=3),
            point(3, "serial_coil", "drive2", coil=0),
        ],
        "analog_outputs": [
            point("0-1", "register{i}", "drive1", holding=200, multiplier=0.1),
            point(2, "tap", "relay", index=0),
        ],
    }
    second = {
        "analog_inputs": [point(40, "amps", "relay", index=2, multiplier=2)],
        "binary_outputs": [point(7, "breaker", "relay", index=3)],
    }
    config = simple(points=first, unsolicited={"mode": "enabled"})
    config["outstations"].append(
        config["outstations"][0] | {"name": "other", "address": 20, "masters": [{"address": 2}], "points": second}
    )
    config["sources"] = [
        {"name": "meter", "modbus": f"tcp://127.0.0.1:{modbus_port}", **QUICK},
        *({"name": f"drive{unit}", "modbus": cable.a, "baud": 19200, "unit": unit, **QUICK} for unit in (1, 2)),
        {"name": "relay", "dnp3": f"tcp://127.0.0.1:{dnp3_port}", "address": 10, **QUICK},
    ]
    host = start(config)
    until(lambda: host.metric("dnp3_source_up") == 4)
    one, two = (
        own(Master("tcp", host.port)).started(),
        own(Master("tcp", host.port, address=2, outstation=20)).started(),
    )
    assert [one["Analog", n][2:4] for n in range(7)] == [
        (value, 1) for value in [230.5, 9, -2.25, 2**40, 230.5, 231.5, 102]
    ]
    assert [one["Binary", n].value for n in range(7)] == [False, True, False, False, True, False, True]
    assert (one["Counter", 0].value, two["Analog", 40].value) == (0x12345678, 204)

    # This outstation sends its events without times, so they get the time of their arrival.
    seen, began = (len(one.events), len(two.events)), time.time_ns() // 10**6
    history = [(value, 0x21 if value == 7 else 0x01) for value in range(1, 51)]
    for value, quality in history:
        relay.update("Binary", 3, value % 2 == 1)
        relay.update("Analog", 2, value, quality)
    until(lambda: len(one.events) == seen[0] + 100 and len(two.events) == seen[1] + 50)
    assert [event[2:4] for event in one.events[seen[0] :]] == [
        each for value, quality in history for each in [(value % 2 == 1, 0x81 if value % 2 else 0x01), (value, quality)]
    ]
    assert [event[2:4] for event in two.events[seen[1] :]] == [(2 * value, quality) for value, quality in history]
    times = [began, *(event.time for event in one.events[seen[0] :]), time.time_ns() // 10**6]
    assert times == sorted(times)

    assert one.operate(crob("LATCH_ON"), 0, select=True) == "SUCCESS"
    assert one.operate(crob("LATCH_ON"), 1) == "BLOCKED"
    assert one.operate(dnp3.AnalogOutputFloat32(4.5), 2) == "SUCCESS"
    assert two.operate(crob("PULSE_ON"), 7) == "SUCCESS"
    assert relay.received(5) == [
        ["select", 0, "LATCH_ON"],
        ["operate", 0, "LATCH_ON"],
        ["operate", 1, "LATCH_ON"],
        ["operate", 0, 4.5],
        ["operate", 3, "PULSE_ON"],
    ]
    assert [one.operate(crob(code), 2, select=True) for code in ["LATCH_ON", "PULSE_ON"]] == [
        "SUCCESS",
        "NOT_SUPPORTED",
    ]
    assert one.operate(crob("LATCH_ON"), 3) == "SUCCESS"
    assert [one.operate(dnp3.AnalogOutputInt32(value), index) for index, value in [(0, 50), (0, 7000), (1, 1)]] == [
        "SUCCESS",
        "OUT_OF_RANGE",
        "OUT_OF_RANGE",
    ]
    assert (meter.received(1), drive.received(3)) == ([[5, 3, [1]]], [[5, 0, [1]], [6, 200, [500]], [6, 201, [10]]])
    until(lambda: one.scan()["AnalogOutputStatus", 0].value == 50 and one["BinaryOutputStatus", 2].value)


@pytest.fixture(params=["modbus-tcp", "modbus-rtu", "dnp3-tcp", "dnp3-tls", "dnp3-serial"])
def fed(request, start, own, pki, tmp_path):
    """A device, and a host that has its analog input, its binary output and its health."""
    cable, port = own(Cable(tmp_path)), free_port()
    how, source = {
        "modbus-tcp": (["modbus", "tcp", port], {"modbus": f"tcp://127.0.0.1:{port}"}),
        "modbus-rtu": (["modbus", "rtu", cable.b], {"modbus": cable.a, "baud": 19200}),
        "dnp3-tcp": (["dnp3", "tcp_server", port], {"dnp3": f"tcp://127.0.0.1:{port}"}),
        "dnp3-tls": (
            ["dnp3", "tls_server", port, pki.pem("ca"), pki.pem("master"), pki.key("master")],
            {"dnp3": f"tls://127.0.0.1:{port}", "tls": pki.settings()},
        ),
        "dnp3-serial": (["dnp3", "serial", cable.b], {"dnp3": cable.a, "baud": 115200}),
    }[request.param]
    value, output = ({"holding": 100, "format": "f32"}, {"coil": 0}) if "modbus" in source else ({}, {})
    points = {
        "binary_inputs": [point(0, "health", "device", health=True)],
        "analog_inputs": [point(0, "value", "device", **value)],
        "binary_outputs": [point(0, "output", "device", **output)],
    }
    sources = [{"name": "device", **source, **QUICK, **({"address": 10} if "dnp3" in source else {})}]
    device = own(Device(*how))
    host = start(simple(host={"sources": sources}, points=points, masters=[{"address": 1}, {"address": 2}]))
    until(lambda: host.point("health")["value"])
    return device, host


def test_a_device_that_stops_or_hangs_is_comm_lost_refuses_controls_and_recovers(fed, own):
    device, host = fed
    master, value = own(Master("tcp", host.port)).started(), host.point("value")["value"]
    for fail, recover in [(device.close, device.start), (device.hang, device.resume)]:
        master.scan().events.clear()
        fail()
        assert master.operate(crob("LATCH_ON"), 0) in ("TIMEOUT", "DOWNSTREAM_FAIL")
        until(lambda: host.metric("dnp3_source_up") == 0)
        assert master.operate(crob("LATCH_OFF"), 0) == "DOWNSTREAM_FAIL"
        assert {event[:4] for event in master.scan().events} == {("Analog", 0, value, 0x04), ("Binary", 0, False, 0x01)}
        recover()
        until(lambda: host.point("health")["value"])
        assert master.scan()["Analog", 0][2:4] == (value, 0x01)
    # The first control may have been in the hung device's buffer. The second was never sent.
    assert device.controls.qsize() <= 1


@pytest.mark.parametrize("fed", ["dnp3-tcp"], indirect=True)
def test_other_masters_are_served_while_a_control_waits(fed, own):
    device, host = fed
    waiting, other = (own(BareMaster.connect(host.port, address)) for address in (1, 2))
    device.hang()
    waiting.send(f"05 {LATCH_ON}")
    assert other.ask(CLASS_0) and host.get("controls") == []
    assert waiting.receive()[-1] in (1, 18)


@pytest.mark.parametrize(
    "reply",
    [
        pytest.param(lambda head: head + bytes.fromhex("0005 01 03 02 4366"), id="short"),
        pytest.param(lambda head: head + bytes.fromhex("0009 01 03 06 4366 8000 0000"), id="overlong"),
        pytest.param(lambda head: head + bytes.fromhex("0005 01 03 04 4366"), id="count beyond the data"),
        pytest.param(lambda head: head + bytes.fromhex("0009 01 03 04 4366 8000 0000"), id="data beyond the count"),
        pytest.param(lambda head: head + bytes.fromhex("0007 01 04 04 4366 8000"), id="another function"),
        pytest.param(lambda head: head + bytes.fromhex("0007 02 03 04 4366 8000"), id="another unit"),
        pytest.param(lambda _: bytes.fromhex("7777 0000 0007 01 03 04 4366 8000"), id="another transaction"),
        pytest.param(lambda head: head + bytes.fromhex("0000 01"), id="no length"),
    ],
)
def test_a_bad_modbus_reply_is_an_error_and_not_a_value(start, own, reply):
    server, replies = (
        own(socket.create_server(("127.0.0.1", 0))),
        [lambda head: head + struct.pack(">HBBBf", 7, 1, 3, 4, 5.5)],
    )

    def serve():
        with contextlib.suppress(OSError):
            while True:
                with server.accept()[0] as stream, contextlib.suppress(ConnectionError):
                    while request := stream.recv(12):
                        stream.sendall(replies[-1](request[:4]))

    threading.Thread(target=serve, daemon=True).start()
    sources = [{"name": "device", "modbus": f"tcp://127.0.0.1:{server.getsockname()[1]}", **QUICK}]
    host = start(
        simple(
            host={"sources": sources}, points={"analog_inputs": [point(0, "value", "device", holding=0, format="f32")]}
        )
    )
    online(host)
    replies.append(reply)
    until(lambda: host.metric("dnp3_source_failures_total") >= 2)
    assert (host.point("value")["value"], flags(host, "value")) == (5.5, ["comm_lost"])
    assert host.metric("dnp3_source_bad_replies_total") >= 2


def test_an_address_that_a_device_refuses_costs_only_its_own_point(start, own):
    port = free_port()
    own(Device("modbus", "tcp", port))
    analogs = [point(n, f"r{address}", "device", holding=address) for n, address in enumerate([101, 102, 104])]
    host = start(
        simple(
            host={"sources": [{"name": "device", "modbus": f"tcp://127.0.0.1:{port}", **QUICK}]},
            points={"analog_inputs": analogs},
        )
    )
    until(lambda: host.metric("dnp3_source_up"))
    assert [(entry["value"], "online" in entry["flags"]) for entry in host.get("points")] == [
        (0x8000, True),
        (0, False),
        (0xFFFE, True),
    ]
    assert host.logged("addresses count from zero")


def test_several_devices_on_a_line_keep_their_event_times_and_a_dead_one_is_lost_alone(start, own, tmp_path):
    cable = own(Cable(tmp_path))
    field = start(
        simple(
            {"serial": cable.a, "baud": 115200},
            name="rtu{n}",
            count=2,
            unsolicited={"mode": "enabled"},
            time_sync="at_start",
        )
    )
    sources = [
        {"name": f"s{n}", "dnp3": cable.b, "baud": 115200, "address": 9 + n, "poll": "100ms", "timeout": "500ms"}
        for n in (1, 2, 3)
    ]
    host = start(
        simple(
            host={"sources": sources},
            points={"analog_inputs": [point(n, f"v{n}", f"s{n}", index=0) for n in (1, 2, 3)]},
        )
    )
    until(lambda: [flags(host, f"v{n}")[-1] for n in (1, 2, 3)] == ["online", "online", "comm_lost"])
    until(lambda: all(entry["sessions"][0]["unsolicited_classes"] for entry in field.get("/api/v1/outstations")))
    assert field.get(outstation="rtu2")["sessions"][0]["iin"] == []
    master = own(Master("tcp", host.port)).started()
    field.set("volts", 7, "rtu2", time="2024-05-01T10:00:00.020Z")
    until(lambda: master.scan().events[-1] == ("Analog", 2, 7, 1, 1714557600020))


def test_the_shipped_concentrator_against_the_demo(start, own, tmp_path):
    port = free_port()
    own(Device("modbus", "tcp", port))
    demo = start(demo_config())
    config = (ROOT / "configs/concentrator.yaml").read_text().replace("examples/", f"{ROOT}/configs/examples/")
    host = start(
        config.replace(":20010", ":0")
        .replace(":20011", ":0")
        .replace(":1502", f":{port}")
        .replace(":20000", f":{demo.port}")
    )
    online(host, "main")
    online(host, "regional")
    main, regional = (f"tcp://127.0.0.1:{host.ports[name]}" for name in ["main_centre", "regional_centre"])
    assert "analog_input 0 2305 online g30v1" in " ".join(cli("poll", regional).stdout.split())
    assert [cli("operate", url, "1", "pulse_on").returncode for url in [regional, main]] == [109, 0]
    until(lambda: not host.point("breaker_closed", "regional")["value"])


def test_a_devices_overflow_a_rounded_value_and_a_repeat_are_each_logged_and_counted(start, own):
    config = simple(events={"counters": {"capacity": 1}})
    config["outstations"][0]["points"]["analog_inputs"][0] |= {"value": 123456789, "static": "g30v1"}
    relay = start(config)
    for value in (1, 2):
        relay.set("count", value)
    sources = [{"name": "relay", "dnp3": f"tcp://127.0.0.1:{relay.port}", "address": 10, **QUICK}]
    points = {"analog_inputs": [point(0, "energy", "relay")], "binary_outputs": [point(0, "breaker", "relay")]}
    host = start(simple(host={"sources": sources}, points=points))
    online(host)
    assert host.logged("event buffer has overflowed") and host.metric("dnp3_source_overflows_total") == 1
    assert host.logged("a single float rounds this value; to keep every digit, give the point `static: g30v6`")

    for _ in range(2):
        assert own(BareMaster.connect(host.port)).ask(f"05 {LATCH_ON}")[-1] == 0
    assert host.logged("a repeat got the stored response") and host.metric("dnp3_repeated_requests_total") == 1
    assert len(relay.get("controls")) == 1
