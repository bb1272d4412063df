"""Devices that dial in to the host."""

import socket

import pytest

from peers.host import cli, free_port, simple, until
from peers.pki import Pki


def concentrator(port, scheme="tcp", **keys):
    source = {"name": "ied", "dnp3": f"{scheme}://127.0.0.1:{port}", "listen": True, "address": 10}
    points = {"analog_inputs": [{"index": 0, "name": "volts", "from": {"source": "ied"}}]}
    quick = {"poll": "50ms", "timeout": "1s"}
    return simple(host={"sources": [source | quick | keys]}, points=points, history={"capacity": 100})


def device(port, volts, scheme="tcp", **channel):
    dial = {"connect": f"{scheme}://127.0.0.1:{port}", "retry": {"min": "50ms", "max": "100ms"}}
    return simple(dial | channel, points={"analog_inputs": [{"index": 0, "name": "volts", "value": volts}]})


def shows(host, volts):
    return until(lambda: host.point("volts")["value"] == volts and host.point("volts")["flags"] == ["online"])


def changes(host):
    return [(entry["value"], entry["flags"]) for entry in host.get("history")]


@pytest.mark.parametrize("scheme", ["tcp", "tls"])
def test_a_device_that_dials_in_is_polled_and_a_scan_does_not_displace_it(start, tmp_path, scheme):
    port, pki = free_port(), Pki(tmp_path)
    tls = {"tls": pki.settings()} if scheme == "tls" else {}
    host = start(concentrator(port, scheme, **tls))
    ied = start(device(port, 1, scheme, **tls))
    shows(host, 1)
    before = changes(host)

    with socket.create_connection(("127.0.0.1", port)):
        with socket.create_connection(("127.0.0.1", port)) as banner:
            banner.sendall(b"GET / HTTP/1.0\r\n\r\n")
        assert host.reload(concentrator(port, scheme, poll="60ms", **tls))
        ied.set("volts", 2)
        shows(host, 2)
    assert changes(host) == [*before, (2, ["online"])]
    assert ied.metric("dnp3_channel_connections_total") == 1


def test_a_device_that_calls_again_takes_the_place_of_its_dead_connection(start):
    port = free_port()
    host = start(concentrator(port, retries=20))
    until(lambda: host.get("/api/v1/sources/ied")["last_error"])
    with socket.create_connection(("127.0.0.1", port), timeout=20) as dead:
        assert dead.recv(2) == b"\x05\x64"
        start(device(port, 3))
        shows(host, 3)


def test_a_caller_from_another_network_is_closed_unasked(start):
    port = free_port()
    host = start(concentrator(port, allow_from="127.0.0.2", timeout="100ms"))
    until(lambda: "has not dialled in" in str(host.get("/api/v1/sources/ied")["last_error"]))
    with socket.create_connection(("127.0.0.1", port), timeout=20) as stranger:
        assert stranger.recv(2) == b""
    with socket.create_connection(("127.0.0.1", port), timeout=20, source_address=("127.0.0.2", 0)) as allowed:
        assert allowed.recv(2) == b"\x05\x64"


def test_a_port_that_is_taken_is_named_and_tried_again(start):
    port = free_port()
    with socket.create_server(("127.0.0.1", port)):
        host = start(concentrator(port))
        until(lambda: "cannot listen" in str(host.get("/api/v1/sources/ied")["last_error"]))
    start(device(port, 4))
    shows(host, 4)


def test_a_source_cannot_listen_on_a_channels_port(tmp_path):
    config = concentrator(20000) | {"channels": [{"name": "c", "listen": "tcp://0.0.0.0:20000"}]}
    (tmp_path / "host.yaml").write_text(str(config))
    assert 'channel "c" uses this port' in cli("check", tmp_path / "host.yaml").stderr
