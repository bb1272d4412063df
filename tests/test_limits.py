"""Peers that flood, never read, or use up the descriptors."""

import contextlib
import random
import resource
import select
import socket
import subprocess
import threading

import pytest

from peers.host import simple, until
from peers.wire import CLASS_0, LATCH_ON, Master

TWO = {"masters": [{"address": 1}, {"address": 2}], "points": {"analog_inputs": [{"index": "0-299", "value": 1}]}}
MEMORY = "process_resident_memory_bytes"


def test_a_peer_that_never_reads_stops_being_read_and_starves_nobody(start, own):
    host = start(simple(**TWO))
    stalled, other, before = own(Master.connect(host.port)), own(Master.connect(host.port, 2)), host.metric(MEMORY)
    stalled.stream.settimeout(2)
    with pytest.raises(TimeoutError):
        for _ in range(2000):
            stalled.stream.sendall(stalled.framed(bytes.fromhex(f"c0 {CLASS_0}")) * 1000)
    assert other.ask(CLASS_0)
    assert host.metric(MEMORY) - before < 16 << 20


def test_a_peer_that_reads_late_gets_every_frame_whole_and_in_order(start, own):
    host = start(simple(**TWO))
    master = own(Master.connect(host.port))
    sending = threading.Thread(target=lambda: [master.send(CLASS_0) for _ in range(8000)])
    sending.start()
    served = []
    while len(served) < 20 or served[-1] != served[-20]:
        served.append(host.metric("dnp3_requests_total"))
    assert served[-1] < 8000, "the socket never filled"
    assert [master.receive()[0] & 15 for _ in range(8000)] == [n % 16 for n in range(8000)]


def test_scrapes_that_nobody_reads_are_not_kept_without_limit(start, own):
    host = start(simple(name="rtu{n}", count=4000))
    stalled = [own(socket.create_connection(("127.0.0.1", host.http_port))) for _ in range(8)]
    for stream in stalled:
        stream.sendall(b"GET /metrics HTTP/1.1\r\n\r\n")
    until(lambda: len(select.select(stalled, [], [], 0)[0]) == 3, 60)
    answered = select.select(stalled, [], [], 0)[0]
    waiting = [stream for stream in stalled if stream not in answered]
    assert not select.select(waiting, [], [], 3)[0] and host.get("/healthz")
    answered[0].close()
    assert select.select(waiting, [], [], 20)[0]


def test_only_so_many_large_bodies_are_read_at_once(start, own):
    host = start(simple())
    head = "POST /api/v1/outstations/rtu/points HTTP/1.1\r\nContent-Type: application/json\r\n"
    senders = [own(socket.create_connection(("127.0.0.1", host.http_port))) for _ in range(12)]
    for stream in senders:
        stream.sendall(f"{head}Content-Length: {16 << 20}\r\nExpect: 100-continue\r\n\r\n".encode())
    until(lambda: len(select.select(senders, [], [], 0)[0]) >= 8)
    assert host.get("points") and len(select.select(senders, [], [], 0)[0]) == 8
    for stream in senders:
        stream.close()
    host.set("volts", 1)


def test_a_log_that_nobody_reads_holds_up_neither_masters_nor_a_stop(start, own):
    host = start(simple(), stderr=subprocess.PIPE)
    master = own(Master.connect(host.port))
    assert all(master.ask(f"05 {LATCH_ON * 10}")[-1] == 0 for _ in range(1000))
    assert host.metric("dnp3_log_lines_dropped_total") > 0 and host.stop() == 0


@pytest.mark.parametrize("kind", ["requests", "noise", "strangers", "broadcasts"])
def test_a_flood_grows_no_memory_fills_no_log_and_starves_nobody(start, own, kind):
    host = start(simple(host={"threads": 1}, **TWO))
    flooder, other, before = own(Master.connect(host.port)), own(Master.connect(host.port, 2)), host.metric(MEMORY)
    flooder.outstation = {"strangers": 99, "broadcasts": 0xFFFF}.get(kind, 10)
    requests = (
        b"".join(flooder.framed(bytes([0xC0 | n]) + bytes.fromhex("02 5001 00 07 07 00")) for n in range(16)) * 200
    )
    burst, done = random.Random(1).randbytes(65536) if kind == "noise" else requests, threading.Event()

    def flood():
        for _ in range(3000):
            if not done.is_set():
                flooder.stream.sendall(burst)

    def drain():
        with contextlib.suppress(OSError):
            while flooder.stream.recv(1 << 20):
                pass

    threading.Thread(target=drain, daemon=True).start()
    flooding = threading.Thread(target=flood)
    flooding.start()
    try:
        assert all(other.ask(CLASS_0) for _ in range(100))
        assert host.metric(MEMORY) - before < 16 << 20
    finally:
        done.set()
        flooding.join()
    assert len(host.log().splitlines()) < 100


def test_running_out_of_descriptors_neither_spins_nor_ends_the_listener(start, own):
    host = start(simple(**TWO))
    master, (_, hard) = own(Master.connect(host.port)), resource.prlimit(host.process.pid, resource.RLIMIT_NOFILE)
    master.ask(CLASS_0)
    resource.prlimit(host.process.pid, resource.RLIMIT_NOFILE, (40, hard))
    crowd = [own(socket.create_connection(("127.0.0.1", host.port))) for _ in range(60)]
    until(lambda: host.log().count("Too many open files") >= 3)
    assert master.ask(CLASS_0)
    for stream in crowd:
        stream.close()
    assert own(Master.connect(host.port, 2)).ask(CLASS_0)
    assert 3 <= until(lambda: host.metric("dnp3_channel_refusals_total", reason="accept_failed")) < 200


def test_the_soft_limit_is_raised_and_a_hard_one_that_is_too_low_is_warned_of(start):
    config = simple(name="rtu{n}", count=1, masters=[{"address": n} for n in range(8)])
    host = start(config, preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_NOFILE, (30, 70)))
    assert resource.prlimit(host.process.pid, resource.RLIMIT_NOFILE) == (70, 70)
    assert host.logged("needs more file descriptors")
