"""The HTTP interface, and what guards it."""

import http.client
import json
import ssl
import subprocess
import sys
import urllib.request

import pytest

from peers.host import ROOT, cli, simple, until
from peers.wire import CLASS_0, LATCH_ON, Master

POINTS = "/api/v1/outstations/rtu/points"
PLC = (ROOT / "configs/examples/plc.yaml").read_text().replace(":20000", ":0")


def test_points_are_listed_in_the_shape_that_updates_take(start):
    config = simple()
    config["outstations"][0]["points"]["octet_strings"] = [{"index": "0-1"}]
    host = start(config)
    assert (host.get("/healthz"), host.get("/readyz")) == ("ok\n", "ready\n")
    updates = [
        {"type": "analog_input", "index": 0, "value": 1},
        {"type": "analog_input", "index": 0, "value": 12.25},
        {"name": "closed", "value": False, "flags": ["comm_lost"], "time": "2024-05-01T12:00:00.020+02:00"},
        {"type": "octet_string", "index": 0, "value": "Łódź"},
        {"type": "octet_string", "index": 1, "value": {"hex": "00ff"}},
    ]
    assert host.post(updates) == (204, "")
    listing = host.get("points")
    assert listing[0] == {
        "type": "binary_input",
        "index": 0,
        "name": "closed",
        "value": False,
        "flags": ["comm_lost"],
        "time": "2024-05-01T10:00:00.020Z",
    }
    assert [entry["value"] for entry in listing] == [False, "off", 0, 12.25, False, 0, "Łódź", {"hex": "00ff"}]
    assert host.post(listing)[0] == 204 and host.get("points") == listing


def test_a_bad_update_names_its_entry_and_changes_nothing(start):
    host = start(simple())
    before = host.get("points")
    for entry, cause in [
        ({"name": "vots", "value": 1}, "did you mean `volts`"),
        ({"type": "analog_input", "index": 9, "value": 1}, "there is no analog_input 9"),
        ({"type": "analog", "index": 0, "value": 1}, "use one of"),
        ({"type": "counter", "index": 70000, "value": 1}, "70000"),
        ({"name": "volts"}, "`value` is required"),
        ({"name": "volts", "value": "1"}, "must be a number"),
        ({"name": "count", "value": -1}, "0 to 4294967295"),
        ({"name": "count", "value": 1.5}, "whole number"),
        ({"name": "closed", "value": 2}, "true or false"),
        ({"name": "closed", "value": True, "flags": ["over_range"]}, "not one of its flags"),
        ({"name": "closed", "value": True, "time": "2024-05-01 10:00"}, "with a zone"),
        ({"name": "closed", "value": True, "flag": []}, "unknown field `flag`"),
        (7, "an object"),
    ]:
        status, body = host.post([{"name": "volts", "value": 5}, entry])
        assert (status, body["entry"]) == (400, 1) and cause in body["error"], body
    for body in [b"", b"{}", b"[{", b"\xff", b"[" * 100_000]:
        assert host.post(body)[0] == 400
    assert host.post([], "nobody")[0] == 404
    assert host.request("POST", POINTS, b"", {"Content-Length": str(17 << 20)})[0] == 413
    assert host.get("points") == before and host.metric("dnp3_event_queue_depth") == 0


def test_the_fixed_metrics_are_there_from_the_start_and_names_stay_text(start):
    config = simple(name='a"b\\<i>', masters=[{"address": 1}, {"address": "any"}])
    config["outstations"] += [
        simple(name=name, address=address, masters=[{"address": master}])["outstations"][0]
        for name, address, master in [("rtu1", 1, 12), ("rtu11", 2, 2)]
    ]
    text = start(config).get("/metrics")
    for name in ["link_retries", "unsolicited_retries", "event_overflows", "confirms", "confirm_timeouts"]:
        for outstation, master in [(r"a\"b\\<i>", 1), (r"a\"b\\<i>", "any"), ("rtu1", 12), ("rtu11", 2)]:
            assert f'dnp3_{name}_total{{outstation="{outstation}",master="{master}"}} 0\n' in text
    assert subprocess.run(["promtool", "check", "metrics"], input=text, text=True).returncode == 0


@pytest.mark.parametrize(
    ("detail", "series"), [("outstation", ['{outstation="rtu1"} 2', '{outstation="rtu2"} 0']), ("host", [" 2"])]
)
def test_metrics_are_summed_to_the_detail_that_is_asked_for(start, own, detail, series):
    host = start(
        simple(host={"metrics": {"detail": detail}}, name="rtu{n}", count=2, masters=[{"address": 1}, {"address": 2}])
    )
    for address in (1, 2):
        own(Master.connect(host.port, address)).ask(CLASS_0)
    name = "dnp3_frames_received_total"
    assert [line.removeprefix(name) for line in host.get("/metrics").splitlines() if line.startswith(name)] == series


def test_local_control_is_set_over_http_and_every_control_is_logged(start, own):
    host = start(simple(), "--log-format", "json")
    master = own(Master.connect(host.port))
    assert host.post({"local": True, "trouble": True}, route="state")[0] == 204
    response = master.ask(f"05 {LATCH_ON}")
    assert (response[2] & 0x60, response[-1], host.get("state")) == (0x60, 7, {"local": True, "trouble": True})
    [line] = until(lambda: [line for line in map(json.loads, host.log().splitlines()) if line["message"] == "control"])
    assert (line["outstation"], line["master"], line["name"], line["status"]) == ("rtu", 1, "breaker", "local")
    for _ in range(150):
        master.ask(f"05 {LATCH_ON}")
    assert len(host.get("controls")) == 128


def test_a_token_guards_all_but_health_and_metrics_and_stays_out_of_logs(start, tmp_path):
    (tmp_path / "token").write_text("first-secret\n")
    host = start(simple(host={"http": {"token_file": "token"}}), env={"RUST_LOG": "trace"})
    for host.token in [None, "first-secre", "first-secret2"]:
        assert [
            host.request("GET", path)[0] for path in ["/healthz", "/readyz", "/metrics", "/", POINTS, "/nothing"]
        ] == [200] * 3 + [401] * 3
        assert host.post([{"name": "volts", "value": 1}])[0] == 401
    host.token = "first-secret"
    assert host.point("volts")["value"] == 230.5
    (tmp_path / "token").write_text("second-secret")
    assert host.reload() and host.request("GET", POINTS)[0] == 401
    assert "-secret" not in host.log()


def test_a_page_from_elsewhere_cannot_write_points(start):
    host = start(simple(host={"http": {"allowed_hosts": ["rtu.example"]}}))
    for headers, status in [
        ({"Content-Type": "text/plain"}, 415),
        ({"Content-Type": "application/x-www-form-urlencoded"}, 415),
        ({"Host": "rebound.example"}, 403),
        ({"Origin": "http://other.example"}, 403),
        ({"Origin": "null"}, 403),
    ]:
        assert host.request("POST", POINTS, [{"name": "volts", "value": 1}], headers)[0] == status
    assert host.point("volts")["value"] == 230.5
    assert (
        host.request(
            "POST", POINTS, [], {"Host": "rtu.example:9620", "Content-Type": "application/json; charset=utf-8"}
        )[0]
        == 204
    )


def test_https(start, own, pki):
    host = start(simple(host={"http": {"tls": {"certificate": pki.pem("host"), "key": pki.key("host")}}}))
    connection = own(http.client.HTTPSConnection("127.0.0.1", host.http_port, context=pki.context(None)))
    connection.request("GET", "/readyz")
    assert host.url.startswith("https") and connection.getresponse().status == 200
    with pytest.raises((http.client.HTTPException, ConnectionError, ssl.SSLError)):
        host.get("/readyz")


def test_the_example_program_plays_the_plc(start):
    host = start(PLC)

    def operate(*arguments):
        return cli("operate", f"tcp://127.0.0.1:{host.port}", "0", *arguments).returncode

    assert operate("latch_on") == 118, "with no program there, nothing is accepted"
    with subprocess.Popen(
        [sys.executable, ROOT / "configs/examples/plc.py", host.url], stdout=subprocess.PIPE
    ) as program:
        try:
            assert program.stdout.readline() == b"ready\n"
            host.set("tank_empty", True, "plc")
            assert operate("latch_on") == 115 and not host.point("pump", "plc")["value"]
            host.set("tank_empty", False, "plc")
            assert operate("latch_on", "--select") == 0
            until(lambda: host.point("pump_running", "plc")["value"])
        finally:
            program.kill()


def test_a_late_approval_is_refused_and_the_control_has_timed_out(start, own):
    host = start(PLC.replace("2s", "100ms"))
    stream = own(urllib.request.urlopen(f"{host.url}/api/v1/outstations/plc/stream?approve=true", timeout=20))
    assert own(Master.connect(host.port)).ask(f"05 {LATCH_ON}")[-1] == 1
    question = next(json.loads(line[5:]) for line in stream if b'"id"' in line)
    assert host.post({"status": "success"}, "plc", f"approvals/{question['id']}")[0] == 410
    assert not host.point("pump", "plc")["value"]


def test_a_stop_answers_the_control_in_progress_and_accepts_no_new_master(start, own):
    host = start(PLC.replace("2s", "20s"))
    stream = own(urllib.request.urlopen(f"{host.url}/api/v1/outstations/plc/stream?approve=true", timeout=20))
    master = own(Master.connect(host.port))
    master.send(f"05 {LATCH_ON}")
    question = next(json.loads(line[5:]) for line in stream if b'"id"' in line)
    host.process.terminate()
    until(lambda: "refused" in cli("poll", f"127.0.0.1:{host.port}", "--master=9", "--timeout=50ms").stderr)
    assert host.request("GET", "/readyz")[0] == 503
    assert host.post({"status": "success"}, "plc", f"approvals/{question['id']}")[0] == 204
    assert master.receive()[-1] == 0 and host.process.wait(5) == 0
