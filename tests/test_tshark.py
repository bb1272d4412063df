"""Wireshark decodes every variation that the host sends."""

import datetime
import queue
import re

import opendnp3 as dnp3
import pytest

from peers import opendnp3_master, tshark
from peers.host import cli, simple
from peers.wire import LATCH_ON, Master, frame

TIME = "2024-05-01T10:00:00.020Z"
ONLINE, ACCEPTED = " (Quality: Online)", " [Status: Req. Accepted/Init/Queued (0x00)]"
# Wireshark 4.0 shows no value for g4v3, g51v2 or g52v1, and reads the 32 bits of g43v1 and g43v3 as 16.
# opendnp3 decodes those.
BEYOND_WIRESHARK = [(4, 3), (43, 1), (43, 3)]
# For each group: the index, the value, and the variations that have no flags, that have a time, and that are floats.
GROUPS = {
    1: (300, 1, [1], [], []),
    2: (300, 1, [], [2, 3], []),
    3: (300, 2, [1], [], []),
    4: (300, 2, [], [2], []),
    10: (0, 1, [1], [], []),
    11: (0, 1, [], [2], []),
    13: (0, None, [], [2], []),
    20: (300, 40000, [5, 6], [], []),
    21: (300, 40000, [9, 10], [5, 6], []),
    22: (300, 40000, [], [5, 6], []),
    23: (300, 40000, [], [5, 6], []),
    30: (300, -1234.25, [3, 4], [], [5, 6]),
    32: (300, -1234.25, [], [3, 4, 7, 8], [5, 6, 7, 8]),
    34: (300, 7.25, [1, 2, 3], [], [3]),
    40: (0, 10.25, [], [], [3, 4]),
    42: (0, 10.25, [], [3, 4, 7, 8], [5, 6, 7, 8]),
    43: (0, 10.25, [], [4, 7, 8], [5, 6, 7, 8]),
}


@pytest.fixture
def busy(start, own):
    """A host with one event of every type waiting, and a master that never confirms."""
    points = {
        "binary_inputs": [{"index": 300}],
        "double_bit_inputs": [{"index": 300, "event": "g4v3"}],
        "analog_inputs": [{"index": 300, "deadband": 7.25}],
        "counters": [{"index": 300, "frozen": {"class": 1}}],
        "binary_outputs": [{"index": 0, "class": 1, "command_class": 1}],
        "analog_outputs": [{"index": 0, "class": 1, "command_class": 1}],
        "octet_strings": [{"index": 300, "class": 1}],
    }

    def make(command_event="g43v7", **keys):
        points["analog_outputs"][0]["command_event"] = command_event
        host = start(simple(points=points, **keys))
        values = {
            "binary_input": True,
            "double_bit_input": "on",
            "counter": 40000,
            "analog_input": -1234.25,
            "octet_string": "abc",
        }
        assert (
            host.post([{"type": kind, "index": 300, "value": value, "time": TIME} for kind, value in values.items()])[0]
            == 204
        )
        master = own(Master.connect(host.port))
        master.ask(f"05 {LATCH_ON} 2903 17 01 00 00002441 00")
        master.ask("07 140006")
        master.frames.clear()
        return host, master

    return make


def test_every_static_and_event_variation(busy, tmp_path):
    host, master = busy()
    table = cli("profile", host.path, "rtu").stdout
    listed = {
        (int(group), int(number)) for group, number in re.findall(r"^\| g(\d+)v([1-9]\d*) \|[^|]*\| 1 \|", table, re.M)
    }
    variations = sorted(pair for pair in listed - set(BEYOND_WIRESHARK) if pair[0] < 50)
    assert len(variations) == 68
    for group, number in variations:
        master.ask(f"01 {group:02x}{number:02x} 06")
    operated = datetime.datetime.fromisoformat(host.get("controls")[0]["time"])

    for (group, number), packet in zip(variations, tshark.decode_frames(tmp_path, master.frames), strict=True):
        index, value, bare, timed, floats = GROUPS[group]
        quality = "" if number in bare else ACCEPTED if group in (13, 43) else ONLINE
        shown = (
            ""
            if value is None
            else f", {'Count' if 20 <= group <= 23 else 'Value'}: {value if number in floats else round(value)}"
        )
        line, _, stamp = tshark.points(packet)[-1].partition(", Timestamp: ")
        assert f"(0x{group:02x}{number:02x})" in "".join(tshark.fields(packet, "dnp3.al.obj"))
        assert (line, bool(stamp)) == (f"Point Number {index}{quality}{shown}", number in timed), (group, number)
        if stamp:
            time = datetime.datetime.strptime(stamp[:-3] + "Z", "%b %d, %Y %H:%M:%S.%f%z")
            if group in (21, 23):
                assert 0 <= (time - operated).total_seconds() < 20
            else:
                assert time == (operated if index == 0 else datetime.datetime.fromisoformat(TIME))


@pytest.mark.parametrize("variation", ["g43v1", "g43v3"])
def test_the_variations_that_wireshark_misreads(busy, own, variation):
    host, _ = busy(variation, time_sync="at_start", restart={"cold_delay": "100s"})
    master = own(opendnp3_master.Master("tcp", host.port)).started()
    operated = round(datetime.datetime.fromisoformat(host.get("controls")[0]["time"]).timestamp() * 1000)
    assert master.handler.commands == [
        (0, True, "SUCCESS", operated),
        (0, 10, "SUCCESS", operated if variation == "g43v3" else 0),
    ]
    assert master.events[1] == ("DoubleBitBinary", 300, dnp3.DoubleBit.DETERMINED_ON, 0x81, 1714557600020)
    assert host.post([{"type": "double_bit_input", "index": 300, "value": "off"}])[0] == 204
    stamped = datetime.datetime.fromisoformat(host.get("points")[1]["time"])
    assert master.scan().events[-1].time == round(stamped.timestamp() * 1000)
    delays = queue.Queue()
    master.master.Restart(dnp3.RestartType.COLD, lambda result: delays.put(repr(result.restartTime)))
    assert delays.get(timeout=10) == "100", "opendnp3 gives the number as it came, in seconds"


def test_every_other_object_and_qualifier(busy, tmp_path):
    _, master = busy(time_sync="at_start", attributes={"serial_number": "S1"})
    expected = {
        "01 00fe 00 00 00": "Device Serial Number (Obj:00, Var:248) (0x00f8), 1 point, Value: S1",
        "01 00e2 00 00 00": "Support for frozen counters (Obj:00, Var:226) (0x00e2), 1 point, Value: 1",
        "01 6e00 06": "Octet String (Obj:110) (0x6e00), Length: 3",
        "01 6f00 06": "Octet String Event (Obj:111) (0x6f00), Length: 3",
        "01 5001 06": "Internal Indications (Obj:80, Var:01) (0x5001), 16 points",
        "01 0a02 17 01 00": "Point Number 0 (Quality: Online), Value: 1",
        "01 1e01 28 0100 2c01": "Point Number 300 (Quality: Online), Value: -1234",
        "02 3201 07 01 14d9 95338f01": "Response (0x81)",
        "01 3201 07 01": "May  1, 2024",
        f"03 {LATCH_ON}": "Point Number 0 [Latch On]",
        "05 2901 17 01 00 a0860100 00": "Value: 100000",
        "05 2902 17 01 00 0700 00": "Value: 7",
        "05 2903 17 01 00 00002441 00": "Value: 10.25",
        "05 2904 17 01 09 0000000000802440 00": "Ctl Oper. Not Supported For This Point",
        "17": "(Obj:52, Var:02)",
    }
    for request in expected:
        master.ask(request)
    responses = [
        packet for packet in tshark.decode_frames(tmp_path, master.frames) if tshark.fields(packet, "dnp3.al.func")
    ]
    for (request, words), packet in zip(expected.items(), responses, strict=True):
        assert any(words in text for text in tshark.fields(packet, "") if text), request


@pytest.mark.parametrize("octet", [9, -1], ids=["header", "data"])
def test_the_decoder_refuses_a_bad_checksum(tmp_path, octet):
    wire = bytearray(frame(0xC4, 10, 1, bytes.fromhex("c0 c0 01 3c0106")))
    assert len(tshark.decode_frames(tmp_path, [wire])) == 1
    wire[octet] ^= 1
    with pytest.raises(AssertionError):
        tshark.decode_frames(tmp_path, [wire])
