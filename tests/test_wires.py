"""One suite over every wire, and what is particular to each."""

import fcntl
import socket
import ssl
import struct
import subprocess
import termios

import pytest

from peers import opendnp3_master
from peers.host import cli, free_port, simple, until
from peers.wire import CLASS_0, LATCH_ON, Cable, Master, Terminal, counts, frame

WIRES = ["tcp", "dial", "tls", "dial_tls", "udp", "serial"]
TCGETS2 = 0x802C542A
RETRY = {"retry": {"min": "50ms", "max": "200ms"}}


def listener(own, port=0):
    server = own(socket.create_server(("127.0.0.1", port)))
    server.settimeout(20)
    return server


def accepted(own, server):
    stream = own(server.accept()[0])
    stream.settimeout(20)
    return stream


@pytest.fixture(params=WIRES)
def linked(request, start, own, pki, tmp_path):
    """A host with unsolicited responses, and a bare master that reaches it over one of the wires."""

    def host(**channel):
        return start(
            simple(channel, unsolicited={"mode": "enabled"}, points=simple()["outstations"][0]["points"] | wide)
        )

    wide = {"analog_inputs": [{"index": "0-499", "value": 1}]}
    match request.param:
        case "tcp" | "tls" as scheme:
            running = host(listen=f"{scheme}://127.0.0.1:0", **({"tls": pki.settings()} if scheme == "tls" else {}))
            stream = own(socket.create_connection(("127.0.0.1", running.port), 20))
            stream = own(pki.context("master").wrap_socket(stream)) if scheme == "tls" else stream
        case "dial":
            server = listener(own)
            running = host(connect=f"tcp://127.0.0.1:{server.getsockname()[1]}")
            stream = accepted(own, server)
        case "dial_tls":
            server = listener(own)
            running = host(connect=f"tls://127.0.0.1:{server.getsockname()[1]}", tls=pki.settings())
            stream = own(pki.context("master", server=True).wrap_socket(accepted(own, server), server_side=True))
        case "udp":
            running, stream = host(listen="udp://127.0.0.1:0"), own(socket.socket(type=socket.SOCK_DGRAM))
            stream.settimeout(20)
            stream.connect(("127.0.0.1", running.port))
            stream.send(frame(0xC9, 10, 1))
        case _:
            stream = own(Terminal(tmp_path / "tty"))
            running = host(serial=str(stream.path), baud=115200)
    return running, Master(stream)


def test_the_same_behaviour(linked):
    host, master = linked
    null = master.receive()
    assert null[1:] == b"\x82\x80\x00"
    master.confirm(null)
    assert master.ask("02 5001 00 07 07 00")[2:] == b"\0\0"
    assert [fragment[0] & 0xE0 for fragment in master.take(CLASS_0)] == [0xA0, 0x40]

    host.set("count", 1)
    assert counts(master.ask("01 3c0406")) == [1]
    assert (master.counts(), master.counts()) == ([1], [])
    master.ask("14 3c0406")
    host.set("count", 2)
    unsolicited = master.receive()
    assert (unsolicited[1], counts(unsolicited)) == (0x82, [2])
    master.confirm(unsolicited)

    assert [master.ask(f"{function} {LATCH_ON}")[-1] for function in ["04", "03", "04", "05"]] == [2, 0, 0, 0]
    master.sequence -= 1
    assert master.ask(f"05 {LATCH_ON}")[-1] == 0
    assert [entry["status"] for entry in host.get("controls")] == ["no_select", "success", "success"]

    master.stream.sendall(frame(0xC9, 10, 1)[:-1] + b"\xff")
    master.stream.sendall(frame(0xC9, 10, 1))
    assert master.frame() == (0x0B, b"")
    assert (host.metric("dnp3_crc_errors_total"), host.metric("dnp3_events_confirmed_total")) == (1, 2)


@pytest.mark.parametrize("wire", WIRES)
def test_opendnp3_polls_and_operates(wire, start, own, pki, tmp_path):
    ours, theirs, files = free_port(), free_port(), [pki.pem("ca"), pki.pem("master"), pki.key("master")]
    cable = own(Cable(tmp_path))
    channel, peer = {
        "tcp": ({"listen": f"tcp://127.0.0.1:{ours}"}, ["tcp", ours]),
        "dial": ({"connect": f"tcp://127.0.0.1:{theirs}", **RETRY}, ["tcp_server", theirs]),
        "tls": ({"listen": f"tls://127.0.0.1:{ours}", "tls": pki.settings()}, ["tls", ours, *files]),
        "dial_tls": (
            {"connect": f"tls://127.0.0.1:{theirs}", "tls": pki.settings(), **RETRY},
            ["tls_server", theirs, *files],
        ),
        "udp": ({"listen": f"udp://127.0.0.1:{ours}"}, ["udp", theirs, ours]),
        "serial": ({"serial": cable.a}, ["serial", cable.b]),
    }[wire]
    start(simple(channel))
    master = own(opendnp3_master.Master(*peer)).started()
    assert master["Analog", 0].value == 230.5
    assert master.operate(opendnp3_master.crob("LATCH_ON"), 0, select=True) == "SUCCESS"
    assert [event[:3] for event in master.scan().events] == [("Binary", 0, True)]


@pytest.mark.parametrize("wire", ["tcp", "tls", "udp", "serial"])
def test_poll_and_operate(wire, start, own, pki, tmp_path):
    if wire == "serial":
        cable = own(Cable(tmp_path))
        host, place = start(simple({"serial": cable.a})), [f"serial://{cable.b}"]
        until(lambda: host.metric("dnp3_channel_connections"))
    else:
        host = start(simple({"listen": f"{wire}://127.0.0.1:0", **({"tls": pki.settings()} if wire == "tls" else {})}))
        flags = [f"--{flag}={path}" for flag, path in pki.settings("master").items() if wire == "tls"]
        place = [f"{wire}://127.0.0.1:{host.port}", *flags]
    assert cli("operate", *place, "0", "12.5", "--select").returncode == 0
    assert "analog_output 0 12.5 online g40v3" in " ".join(cli("poll", *place).stdout.split())


def tls_poll(host, context, address=1):
    """Whether a peer with this context gets an answer as this master."""
    try:
        with context.wrap_socket(socket.create_connection(("127.0.0.1", host.port), 20)) as stream:
            return bool(Master(stream, address).ask(CLASS_0))
    except (ssl.SSLError, ConnectionError):
        return False


def test_a_wrong_expired_or_missing_certificate_is_refused_and_counted(start, pki):
    pki.issue("stranger", "stranger")
    pki.issue("expired", days=-1)
    host = start(simple({"listen": "tls://127.0.0.1:0", "tls": pki.settings()}))
    assert [tls_poll(host, pki.context(name)) for name in ["stranger", "expired", None, "master"]] == [
        False,
        False,
        False,
        True,
    ]
    until(lambda: host.metric("dnp3_channel_refusals_total", reason="tls") == 3)


@pytest.mark.parametrize("version", [ssl.TLSVersion.TLSv1_2, ssl.TLSVersion.TLSv1_3])
def test_pinned_and_version_1_certificates(start, pki, tmp_path, version):
    pki.issue("pinned", "pinned")
    pki.issue("unpinned", "unpinned")
    for command in [
        "req -new -newkey rsa:2048 -nodes -subj /CN=old -keyout old.key -out old.csr",
        "x509 -req -in old.csr -CA ca.pem -CAkey ca.key -out old.pem",
    ]:
        subprocess.run(["openssl", *command.split()], cwd=tmp_path, check=True, capture_output=True)
    host = start(
        simple({"listen": "tls://127.0.0.1:0", "tls": pki.settings(pinned=pki.pem("pinned"), ca=pki.pem("ca"))})
    )
    contexts = [pki.context(name) for name in ["pinned", "old", "unpinned"]]
    for context in contexts:
        context.maximum_version = version
    assert [tls_poll(host, context) for context in contexts] == [True, True, False]


def test_a_master_tied_to_a_certificate_keeps_its_session(start, own, pki):
    pki.issue("other")
    masters = [{"address": 1, "certificate": pki.pem("master")}, {"address": 2}]
    host = start(simple({"listen": "tls://127.0.0.1:0", "tls": pki.settings()}, masters=masters))
    real, other = (
        own(Master(pki.context(name).wrap_socket(socket.create_connection(("127.0.0.1", host.port), 20))))
        for name in ["master", "other"]
    )
    real.ask(f"03 {LATCH_ON}")
    other.send(f"05 {LATCH_ON}")
    other.address = 2
    other.ask(CLASS_0)
    assert (host.metric("dnp3_channel_drops_total", reason="peer_not_allowed"), host.get("controls")) == (1, [])
    assert real.ask(f"04 {LATCH_ON}")[-1] == 0


def test_a_server_with_the_wrong_name_is_not_spoken_to(start, own, pki):
    server = listener(own)
    channel = {
        "connect": f"tls://127.0.0.1:{server.getsockname()[1]}",
        "tls": pki.settings() | {"server_name": "scada"},
    }
    host = start(simple(channel))
    with pytest.raises((ssl.SSLError, ConnectionError)):
        pki.context("master", server=True).wrap_socket(accepted(own, server), server_side=True)
    until(lambda: host.metric("dnp3_channel_refusals_total", reason="tls"))


def test_a_wrong_source_network_is_refused_and_counted(start, own):
    host = start(simple(masters=[{"address": 1, "allow_from": "127.0.0.2/32"}]))
    own(Master.connect(host.port)).send(f"05 {LATCH_ON}")
    until(lambda: host.metric("dnp3_channel_drops_total", reason="peer_not_allowed") == 1)
    assert own(Master.connect(host.port, source="127.0.0.2")).ask(CLASS_0) and host.get("controls") == []


def test_dial_out_falls_back_and_dials_again(start, own):
    first, second = free_port(), listener(own)
    host = start(simple({"connect": [f"tcp://127.0.0.1:{port}" for port in [first, second.getsockname()[1]]], **RETRY}))
    host.set("count", 1)
    master = Master(accepted(own, second))
    assert counts(master.ask("01 3c0406")) == [1]
    preferred = listener(own, first)
    master.close()
    assert Master(accepted(own, preferred)).counts() == [1]


def test_udp_stays_bound_while_its_peer_is_absent(start, own):
    port = free_port()
    unsolicited = {"mode": "enabled", "confirm_timeout": "30ms", "retries": 1000}
    host = start(simple({"listen": "udp://127.0.0.1:0", "peer": f"127.0.0.1:{port}"}, unsolicited=unsolicited))
    until(lambda: host.metric("dnp3_unsolicited_retries_total") >= 3)
    stream = own(socket.socket(type=socket.SOCK_DGRAM))
    stream.settimeout(20)
    stream.bind(("127.0.0.1", port))
    stream.connect(("127.0.0.1", host.port))
    master = Master(stream)
    assert master.receive()[1] == 0x82 and master.ask(CLASS_0)


def test_a_missing_or_unplugged_port_is_reopened_with_its_settings_and_loses_no_event(start, own, tmp_path):
    host = start(simple({"serial": "tty", "baud": 19200, "stop_bits": 2, **RETRY}))
    until(lambda: host.metric("dnp3_channel_refusals_total", reason="open_failed") >= 2)
    for expected in [[1], [1, 2]]:
        host.set("count", expected[-1])
        port = own(Terminal(tmp_path / "tty"))
        until(lambda: host.metric("dnp3_channel_connections") == 1)
        flags, baud = struct.unpack("8xI28xI", fcntl.ioctl(port.near, TCGETS2, bytes(44)))
        assert flags & termios.CSTOPB and baud == 19200
        assert counts(Master(port).ask("01 3c0406")) == expected
        port.close()
        until(lambda: host.metric("dnp3_channel_connections") == 0)


def test_a_port_without_rs485_says_so(start, own, tmp_path):
    own(Terminal(tmp_path / "tty"))
    host = start(simple({"serial": "tty", "rs485": True}))
    assert host.logged("has no RS-485 mode")


def test_a_modem_that_refuses_connects_and_drops(start, own, tmp_path):
    modem = Master(own(Terminal(tmp_path / "tty")))
    script = {"init": "ATZ OK", "connect": "TIMEOUT 10 ABORT BUSY ATD5550100 CONNECT"}
    host = start(simple({"serial": "tty", "baud": 115200, "modem": script, **RETRY}))
    for number, outcome in enumerate([b"BUSY", b"CONNECT 9600", b"CONNECT 9600"], 1):
        host.set("count", number)
        for command, reply in [(b"ATZ\r", b"OK"), (b"ATD5550100\r", outcome)]:
            assert modem.read(len(command)) == command
            modem.stream.sendall(b"\r\n" + reply + b"\r\n")
        if outcome != b"BUSY":
            assert counts(modem.ask("01 3c0406")) == list(range(1, number + 1))
            modem.stream.sendall(b"\r\nNO CARRIER\r\n")
    assert host.logged("BUSY") and host.logged("the carrier was lost")


def test_a_virtual_terminal_carries_a_stream_both_ways(start, own):
    server = listener(own)
    terminal = {"index": 0, "connect": f"tcp://127.0.0.1:{server.getsockname()[1]}"}
    host = start(
        simple(
            profile="cpm71x",
            unsolicited={"mode": "disabled"},
            terminals=[terminal],
            events={"terminals": {"capacity": 4}},
        )
    )
    tool, master, sent, received = accepted(own, server), own(Master.connect(host.port)), bytes(range(256)) * 40, b""
    assert master.ask("02 7005 17 01 00 68656c6c6f")[3] == 0 and tool.recv(99) == b"hello"
    tool.sendall(sent)
    while len(received) < len(sent):
        for fragment in master.take("01 7100 06"):
            rest = fragment[4:]
            while rest:
                size, count = rest[1] + 2, rest[3]
                received += b"".join(rest[5 + n * size :][2:size] for n in range(count))
                rest = rest[5 + count * size :]
    assert (received, host.metric("dnp3_event_overflows_total")) == (sent, 0)


@pytest.mark.parametrize("wire", ["tcp", "serial"])
def test_after_the_switch_pymodbus_reads_what_dnp3_gave(wire, start, own, tmp_path):
    from pymodbus.client import ModbusSerialClient, ModbusTcpClient

    cable = own(Cable(tmp_path))
    config = simple({"serial": cable.a, "baud": 115200} if wire == "serial" else None, profile="zmp8800")
    del config["outstations"][0]["points"]
    host = start(config)
    updates = [
        {"type": kind, "index": n, "value": 1000.5 + n}
        for kind, count in [("analog_input", 40), ("counter", 25)]
        for n in range(count)
    ]
    assert host.post(updates)[0] == 204
    place = f"serial://{cable.b}" if wire == "serial" else f"tcp://127.0.0.1:{host.port}"
    master = opendnp3_master.Master(*(["serial", cable.b] if wire == "serial" else ["tcp", host.port]))
    try:
        master.started().master.ScanAllObjects(opendnp3_master.dnp3.GroupVariationID(20, 0), master.handler)
        master.completed("USER_TASK")
    finally:
        master.close()
    assert (
        cli("operate", place, "0", "latch_on", "--no-ack", "--count=0", "--on-time=0ms", "--off-time=1ms").returncode
        == 0
    )
    until(lambda: host.metric("dnp3_channel_modbus"))

    client = own(
        ModbusSerialClient(cable.b, baudrate=115200)
        if wire == "serial"
        else ModbusTcpClient("127.0.0.1", port=host.port)
    )
    for kind, address, count, datatype in [
        ("Analog", 0, 40, client.DATATYPE.FLOAT32),
        ("Counter", 1000, 25, client.DATATYPE.UINT32),
    ]:
        words = client.read_holding_registers(address, count=2 * count, device_id=10).registers
        assert client.convert_from_registers(words, datatype) == [master[kind, n].value for n in range(count)]
    assert master["Counter", 1].value == 10015
    refusals = [
        client.read_exception_status(device_id=10),
        client.diag_query_data(b"\x12\x34\x56\x78", device_id=10),
        client.report_device_id(device_id=10),
        client.readwrite_registers(read_address=0, read_count=1, write_address=2, values=[5, 6], device_id=10),
        client.read_device_information(device_id=10),
    ]
    assert [(reply.function_code, reply.exception_code) for reply in refusals] == [
        (0x80 | function, 1) for function in [0x07, 0x08, 0x11, 0x17, 0x2B]
    ]
    assert not client.write_register(9999, 1, device_id=10).isError()
    client.close()
    assert cli("poll", place).returncode == 0
