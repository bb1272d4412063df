"""A source over HTTP: its state, raw values and trace, polling it now, and taking it off scan."""

import http.client
import json
import queue
import socket
import struct
import threading
import time

import pytest
from pymodbus.framer import FramerRTU

from peers.devices import Device
from peers.host import ROOT, free_port, simple, until
from peers.wire import LATCH_ON, Master

QUICK = {"poll": "100ms", "timeout": "500ms", "retries": 0}
DOWNSTREAM_FAIL = 18


def point(index, name, source, /, **where):
    return {"index": index, "name": name, "from": {"source": source, **where}}


def relay_gateway(port, **keys):
    points = {
        "binary_inputs": [point(0, "answering", "relay", health=True)],
        "counters": [point(0, "count", "relay")],
        "analog_inputs": [point(0, "volts", "relay", multiplier=2)],
        "binary_outputs": [point(0, "breaker", "relay")],
    }
    source = {"name": "relay", "dnp3": f"tcp://127.0.0.1:{port}", "address": 10} | QUICK | keys
    return simple(host={"sources": [source]}, points=points)


def source(host, name="relay"):
    return host.get(f"/api/v1/sources/{name}")


def rows(host, name="relay"):
    return {row["point"]["name"]: row for row in host.get(f"/api/v1/sources/{name}/points")}


def up(host, *names):
    until(lambda: all(source(host, name)["state"] == "up" for name in names or ["relay"]))


def set_off_scan(host, off_scan, name="relay"):
    assert host.request("PUT", f"/api/v1/sources/{name}/state", {"off_scan": off_scan}) == (204, "")


class Trace:
    def __init__(self, host, name):
        self.connection = http.client.HTTPConnection("127.0.0.1", host.http_port, timeout=20)
        self.connection.request("GET", f"/api/v1/sources/{name}/trace")
        self.response = self.connection.getresponse()
        assert self.response.readline() == b"event: ready\n"
        self.response.readline()

    def __iter__(self):
        return (json.loads(line[5:]) for line in self.response if line.startswith(b"data:"))

    def through(self, words):
        """The frames up to the first whose summary has these words."""
        frames = []
        for frame in self:
            frames.append(frame)
            if words in frame["summary"]:
                return frames
        raise AssertionError(f"the trace ended: {frames}")

    def close(self):
        self.connection.close()


def rtu(text):
    body = bytes.fromhex(text)
    return body + FramerRTU.compute_CRC(body).to_bytes(2, "big")


class RtuUnit:
    """Answers each read with registers that hold 0x1234, an octet at a time, or with what is in `script`."""

    def __init__(self):
        self.listener = socket.create_server(("127.0.0.1", free_port()))
        self.url = f"tcp://127.0.0.1:{self.listener.getsockname()[1]}"
        self.script, self.refused, self.is_mute = queue.Queue(), None, False
        threading.Thread(target=self.serve, daemon=True).start()

    def serve(self):
        while self.listener.fileno() >= 0:
            try:
                with self.listener.accept()[0] as stream:
                    stream.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                    while request := stream.recv(8, socket.MSG_WAITALL):
                        for octet in self.reply(request):
                            stream.sendall(bytes([octet]))
                            time.sleep(0.001)
            except OSError:
                continue

    def reply(self, request):
        unit, function, start, count = struct.unpack(">BBHH", request[:6])
        if self.is_mute:
            return b""
        if not self.script.empty():
            return self.script.get()
        if start == self.refused:
            return rtu(f"{unit:02x} {function | 0x80:02x} 02")
        return rtu(f"{unit:02x} {function:02x} {2 * count:02x}" + "1234" * count)

    def gateway(self, points, **more_sources):
        sources = [{"name": "meter", "modbus": self.url, "framing": "rtu", "unit": 1} | QUICK]
        sources += [sources[0] | {"name": name, "unit": unit} for name, unit in more_sources.items()]
        return simple(host={"sources": sources}, points={"analog_inputs": points})

    def close(self):
        self.listener.shutdown(socket.SHUT_RDWR)
        self.listener.close()


def test_a_source_says_why_it_is_down_and_its_raw_values_are_then_not_current(start):
    relay = start(simple())
    relay.set("count", 255)
    host = start(relay_gateway(relay.port))
    up(host)
    assert [source(host)[key] for key in ["last_error", "problems", "notes", "unit"]] == [None, [], [], 10]
    assert host.get("/api/v1/sources?problems=true") == []
    volts, count = rows(host)["volts"], rows(host)["count"]
    assert (volts["address"], volts["state"], volts["outstation"]) == ("analog_input 0", "current", "rtu")
    assert (volts["raw"], volts["point"]["value"]) == ({"value": 230.5, "flags": ["online"]}, 461)
    assert (count["raw"]["value"], count["raw"]["hex"]) == (255, "0x000000FF")

    relay.stop()
    until(lambda: any("is down: Connection refused" in problem for problem in host.get()["problems"]))
    [listed] = host.get("/api/v1/sources?problems=true")
    assert (listed["state"], listed["up"]) == ("down", False) and "refused" in listed["last_error"]["text"]
    volts, health = rows(host)["volts"], rows(host)["answering"]
    assert (volts["state"], volts["raw"]["value"], volts["point"]["flags"]) == ("down", 230.5, ["comm_lost"])
    assert (health["state"], health["raw"]["value"]) == ("current", False)


def test_modbus_raw_values_with_contacts_and_a_backup(start, own):
    port = free_port()
    own(Device("modbus", "tcp", port))
    sources = [{"name": f"u{unit}", "modbus": f"tcp://127.0.0.1:{port}", "unit": unit} | QUICK for unit in (1, 2)]
    volts = {"holding": 100, "format": "f32"}
    points = {
        "analog_inputs": [
            point(0, "volts", "u1", **volts, backup={"source": "u2", **volts}),
            point(1, "signed", "u1", holding=104, format="i16", multiplier=10),
            point(2, "long", "u1", holding=105, format="u32", order="cdab"),
            point(3, "absent", "u1", holding=102),
        ],
        "double_bit_inputs": [point(0, "position", "u1", open={"discrete": 0}, closed={"discrete": 1})],
    }
    host = start(simple(host={"sources": sources}, points=points))
    up(host, "u1", "u2")
    main = rows(host, "u1")
    assert (main["signed"]["raw"], main["signed"]["point"]["value"]) == ({"value": -2, "hex": "0xFFFE"}, -20)
    assert (main["long"]["raw"]["hex"], main["long"]["format"]) == ("0x12345678", "u32 cdab")
    assert (main["absent"]["state"], main["absent"]["raw"]) == ("missing", None)
    [backup] = rows(host, "u2").values()
    assert (backup["backup"], backup["raw"], backup["point"]["value"]) == (True, {"value": 231.5}, 230.5)
    contacts = host.get("/api/v1/sources/u1/points?search=discrete")
    assert {(row["contact"], row["raw"]["value"]) for row in contacts} == {("open", 0), ("closed", 1)}
    assert [row["address"] for row in host.get("/api/v1/sources/u1/points?search=holding&offset=1&limit=1")] == [
        "holding 104"
    ]

    set_off_scan(host, True, "u1")
    assert (host.point("volts")["value"], host.point("volts")["flags"]) == (231.5, ["online"])
    assert rows(host, "u1")["volts"]["state"] == "off_scan" and source(host, "u2")["up"]


@pytest.mark.parametrize("backup", [{}, {"backup": {"source": "spare", "holding": 0}}], ids=["alone", "with_a_backup"])
def test_an_address_that_the_device_comes_to_refuse_is_no_longer_current(start, own, backup):
    unit = own(RtuUnit())
    points = [point(0, "kept", "meter", holding=0), point(1, "lost", "meter", holding=500, **backup)]
    host = start(unit.gateway(points, **({"spare": 2} if backup else {})))
    until(lambda: {row["state"] for row in rows(host, "meter").values()} == {"current"})
    unit.refused = 500
    until(lambda: [row["state"] for row in rows(host, "meter").values()] == ["current", "missing"], 10)


def test_off_scan_marks_points_refuses_controls_and_outlasts_reloads_but_not_the_process(start, own):
    first, second = start(simple()), start(simple())
    second.set("volts", 7)
    host = start(relay_gateway(first.port))
    up(host)
    master = own(Master.connect(host.port))
    set_off_scan(host, True)
    assert host.point("volts")["flags"] == ["comm_lost"] and host.point("answering")["value"] is False
    assert host.get()["problems"] == ["source relay is off scan"] and host.logged("taken off scan")
    assert (host.metric("dnp3_source_off_scan"), host.metric("dnp3_source_up")) == (1, 0)
    assert host.request("POST", "/api/v1/sources/relay/poll", {})[0] == 409
    events, polls = host.metric("dnp3_event_queue_depth"), source(host)["polls"]

    for config in [relay_gateway(first.port, poll="50ms"), relay_gateway(second.port)]:
        assert host.reload(config)
        assert master.ask(f"05 {LATCH_ON}")[-1] == DOWNSTREAM_FAIL
        time.sleep(0.3)
        assert host.get("/api/v1/sources/relay/state") == {"off_scan": True}
        assert (rows(host)["volts"]["state"], host.point("volts")["flags"]) == ("off_scan", ["comm_lost"])
        assert (host.point("answering")["value"], host.point("answering")["flags"]) == (False, ["online"])
        if config["sources"][0]["poll"] == "50ms":
            assert host.metric("dnp3_event_queue_depth") == events
    assert source(host)["polls"] == polls and second.metric("dnp3_requests_total") == 0
    assert first.get("controls") == [] and "the source is down" not in host.log()

    set_off_scan(host, False)
    up(host)
    assert (host.point("volts")["value"], host.point("volts")["flags"]) == (14, ["online"])
    assert master.ask(f"05 {LATCH_ON}")[-1] == 0 and host.logged("put back on scan")
    set_off_scan(host, True)
    host.stop()
    up(start(host.path))


def test_poll_now_reads_every_value_of_a_dnp3_source_at_once(start):
    relay = start(simple(points={"analog_inputs": [{"index": 0, "name": "volts", "value": 1, "class": "none"}]}))
    host = start(relay_gateway(relay.port, poll="1h", integrity="1h"))
    up(host)
    relay.set("volts", 21)
    assert host.request("POST", "/api/v1/sources/relay/poll", {}) == (202, "")
    until(lambda: host.point("volts")["value"] == 42, 5)


def test_poll_now_wakes_a_modbus_source_that_is_down_and_resting(start, own):
    unit = own(RtuUnit())
    unit.is_mute = True
    config = unit.gateway([point(0, "near", "meter", holding=0), point(1, "far", "meter", holding=500)])
    config["sources"][0] |= {"poll": "1h", "timeout": "3s"}
    host = start(config)
    until(lambda: source(host, "meter")["failures"])
    unit.is_mute = False
    assert host.request("POST", "/api/v1/sources/meter/poll", {}) == (202, "")
    # Left alone, it would rest for twice its timeout.
    until(lambda: [host.point(name)["value"] for name in ["near", "far"]] == [0x1234] * 2, 4)


def test_what_the_host_works_around_is_noted_once(start):
    relay = start(simple(objects=["g30v5", "g60v1"], points={"analog_inputs": [{"index": 0, "class": "none"}]}))
    config = relay_gateway(relay.port, poll="50ms")
    config["outstations"][0]["points"] = {"analog_inputs": [point(0, "volts", "relay")]}
    host = start(config)
    until(lambda: source(host)["polls"] > 5, 10)
    assert len([note for note in source(host)["notes"] if "several classes" in note]) == 1


def test_a_modbus_trace_joins_pieces_and_shows_what_is_wrong(start, own):
    unit = own(RtuUnit())
    host = start(unit.gateway([point(0, "word", "meter", holding=100)]))
    up(host, "meter")
    trace = own(Trace(host, "meter"))
    request, reply = trace.through("reply with holding 100")[-2:]
    assert (request["direction"], request["summary"]) == ("sent", "read holding 100, count 1")
    assert (reply["direction"], reply["unit"], reply["faulty"]) == ("received", 1, False)
    assert bytes.fromhex(reply["hex"]) == rtu("01 03 02 1234") and reply["lines"][1] == "holding 100: 1234"
    for octets, words in [
        (bytes.fromhex("01 03 02 1234 0000"), "bad CRC: it is 00 00 and should be B5 33"),
        (b"login:", "6 octets are no Modbus RTU frame"),
        (bytes.fromhex("01 03 02 12"), "needs 7 octets, and only 4 came"),
        (rtu("01 83 04"), "exception 4 to function 3: device failure"),
    ]:
        unit.script.put(octets)
        frame = trace.through(words)[-1]
        assert bytes.fromhex(frame["hex"]) == octets and frame["faulty"]


def test_a_trace_keeps_to_its_source_on_a_shared_line_and_ends_when_that_moves(start, own):
    field = start(simple(name="rtu{n}", count=2, points={"analog_inputs": [{"index": "0-199", "value": 1}]}))
    config = relay_gateway(field.port, integrity="200ms")
    config["sources"].append(config["sources"][0] | {"name": "other", "address": 11})
    config["outstations"][0]["points"]["analog_inputs"].append(point(1, "more", "other"))
    host = start(config)
    up(host, "relay", "other")
    trace = own(Trace(host, "other"))
    frames = trace.through("g30v5")
    config["sources"][1]["poll"] = "50ms"
    assert host.reload(config)
    frames += trace.through("g30v5") + trace.through("g30v5")
    assert {(frame["source"], frame["destination"]) for frame in frames} == {(1, 11), (11, 1)}
    assert "middle segment" in [frame["summary"] for frame in frames]
    config["sources"][1]["dnp3"] = f"tcp://127.0.0.1:{free_port()}"
    assert host.reload(config)
    assert {frame["unit"] for frame in trace} <= {11}


def test_the_routes_of_a_source_are_guarded_and_refuse_what_makes_no_sense(start, tmp_path):
    config = relay_gateway(free_port())
    config["sources"].append({"name": "tape", "replay": str(ROOT / "configs/examples/fault.csv")})
    host = start(config)
    off = {"off_scan": True}
    for method, route in [("PUT", "state"), ("POST", "state"), ("POST", "poll")]:
        path = f"/api/v1/sources/relay/{route}"
        assert host.request(method, path, off, {"Content-Type": "text/plain"})[0] == 415
        assert host.request(method, path, off, {"Origin": "http://elsewhere.invalid"})[0] == 403
    for body in [{}, {"off_scan": 1}, off | {"local": True}, b"{"]:
        assert host.request("PUT", "/api/v1/sources/relay/state", body)[0] == 400
    assert host.get("/api/v1/sources/relay/state") == {"off_scan": False}
    assert host.request("GET", "/api/v1/sources/nobody") == (404, {"error": 'no source is named "nobody"'})
    assert host.request("GET", "/api/v1/sources/relay/poll")[0] == 405
    assert host.request("GET", "/api/v1/sources/tape/trace")[0] == 409
    assert host.request("POST", "/api/v1/sources/tape/poll", {})[0] == 409

    (tmp_path / "token").write_text("a-test-token")
    guarded = start(config | {"http": {"token_file": "token"}})
    for method, route in [("GET", ""), ("GET", "/points"), ("GET", "/trace"), ("PUT", "/state"), ("POST", "/poll")]:
        assert guarded.request(method, f"/api/v1/sources/relay{route}", off)[0] == 401
