"""State that survives: kills, restarts, changed configurations and failing disks."""

import http.client
import os
import random
import resource
import shutil
import socket
import sqlite3
import subprocess
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from peers.devices import Device
from peers.host import ROOT, cli, free_port, simple, until
from peers.wire import CLASS_0, LATCH_ON, Master, counts

FIXTURE = ROOT / "tests/fixtures/format-1"


def stored(**keys):
    return simple(host={"state_dir": "state"}, **keys)


def test_no_acknowledged_event_is_lost_or_reordered_by_kill_9(start):
    """KILLS=200 is the long form."""
    chance, masters = random.Random(9), [1, 2, 3]
    config = stored(masters=[{"address": address} for address in masters], events={"counters": {"capacity": 1_000_000}})
    acknowledged, sent, received = [], [0], {address: [] for address in masters}

    def update(host):
        while True:
            batch = range(sent[0] + 1, sent[0] + 1 + chance.randint(1, 20))
            sent[0] = batch[-1]
            assert host.post([{"name": "count", "value": value} for value in batch])[0] == 204
            acknowledged.extend(batch)

    def take(host, address, to_the_end=False):
        master, taken, previous = Master.connect(host.port, address), received[address], 0
        with master.stream:
            while True:
                before = previous
                for fragment in master.take("01 3c0406"):
                    for value in counts(fragment):
                        assert value > previous, "events are out of order, or repeated after their confirm"
                        previous = value
                        if not taken or value > taken[-1]:
                            taken.append(value)
                if to_the_end and previous == before:
                    return
                time.sleep(0.01 * (address - 1) ** 3)

    for _ in range(int(os.environ.get("KILLS", "12"))):
        host = start(config)
        with ThreadPoolExecutor(4) as pool:
            work = [pool.submit(update, host), *(pool.submit(take, host, address) for address in masters)]
            time.sleep(chance.uniform(0, 0.5))
            host.close()
        for job in work:
            assert isinstance(job.exception(), OSError | http.client.HTTPException), job.result()
    host = start(config)
    for address in masters:
        take(host, address, to_the_end=True)
        assert set(acknowledged) <= set(received[address])
    assert len(acknowledged) > 100
    print(f"{len(acknowledged)} acknowledged events")


def fill(host, own):
    """Leaves something in every table of the store. The fixture was made with this."""
    first = own(Master.connect(host.port))
    when = {"time": "2024-05-01T10:00:00.020Z"}
    for value in (1, 2, 3):
        host.set("count", value, **when)
    first.counts()
    for request in [
        "07 140006",
        f"05 {LATCH_ON}",
        "02 2201 17 01 00 0500",
        "16 3c0406 030006",
        "02 00f5 00 00 00 01 02 4232",
    ]:
        assert first.ask(request)[3] & 7 == 0
    host.set("count", 4, **when)
    host.set("volts", -12.25, flags=["online", "over_range"], **when)
    host.set("text", "abc", **when)


def check_filled(host, own):
    first, second = (own(Master.connect(host.port, address)) for address in (1, 2))
    assert [(point["value"], point["flags"]) for point in host.get("points")[2:5]] == [
        (4, ["online"]),
        (-12.25, ["online", "over_range"]),
        (True, ["online"]),
    ]
    assert (host.point("count")["frozen"], host.point("text")["value"], host.get("controls")) == (3, "abc", [])
    for master, values, iin in [(first, [4], b"\x86\x00"), (second, [3, 4], b"\x86\x08")]:
        response = master.ask("01 3c0406")
        assert (counts(response), response[2:4]) == (values, iin)
    assert (
        first.ask("01 2007 06")[4:].hex()
        == "20072801000000" + "21000044c1" + (1714557600020).to_bytes(6, "little").hex()
    )
    assert first.ask("01 6f00 06").endswith(b"abc")
    assert first.ask("01 2201 06").endswith(b"\x05\x00") and first.ask("01 00f5 00 00 00").endswith(b"B2")
    host.set("position", "on")
    assert b"\x04\x02\x28" in first.ask("01 3c0406")


def test_everything_comes_back_after_a_kill(start, own):
    config = (FIXTURE / "host.yaml").read_text()
    host = start(config)
    fill(host, own)
    host.close()
    check_filled(start(config), own)


@pytest.mark.parametrize("fixture", [FIXTURE, FIXTURE.with_name("format-2")], ids=lambda path: path.name)
def test_a_store_of_each_format_opens_whole_and_again(start, own, tmp_path, fixture):
    shutil.copytree(fixture / "state", tmp_path / "state")
    config = (fixture / "host.yaml").read_text()
    start(config).close()
    check_filled(start(config), own)


def test_a_migration_that_fails_leaves_the_store_untouched(start, own, tmp_path):
    shutil.copytree(FIXTURE, tmp_path, dirs_exist_ok=True)
    path = tmp_path / "state/state.db"
    before = path.read_bytes()

    def leave_little_room():
        resource.setrlimit(resource.RLIMIT_FSIZE, (32768, 32768))

    result = cli("run", tmp_path / "host.yaml", "--http", "127.0.0.1:0", preexec_fn=leave_little_room)
    assert (result.returncode, path.read_bytes()) == (1, before) and "could not be migrated" in result.stderr
    check_filled(start(tmp_path / "host.yaml"), own)


def test_a_start_that_cannot_bind_its_port_does_not_migrate(own, tmp_path):
    shutil.copytree(FIXTURE, tmp_path, dirs_exist_ok=True)
    taken = own(socket.create_server(("127.0.0.1", 0))).getsockname()[1]
    config, path = tmp_path / "host.yaml", tmp_path / "state/state.db"
    config.write_text(config.read_text().replace("127.0.0.1:0", f"127.0.0.1:{taken}"))
    before = path.read_bytes()
    assert "cannot listen" in cli("run", config, "--http", "127.0.0.1:0").stderr
    assert path.read_bytes() == before


def test_the_host_is_not_ready_until_all_of_its_state_is_loaded(start):
    config = stored(name="rtu{n}", count=300) | {"metrics": {"detail": "host"}}
    host = start(config)
    for n in range(1, 301):
        assert host.post([{"name": "count", "value": value + 1} for value in range(200)], f"rtu{n}")[0] == 204
    host.close()
    assert start(config).metric("dnp3_event_queue_depth") == 60_000


def test_a_confirm_reaches_the_disk_by_itself(start, own):
    host = start(stored())
    host.set("count", 1)
    commits = host.metric("dnp3_store_commits_total")
    assert own(Master.connect(host.port)).counts() == [1]
    until(lambda: host.metric("dnp3_store_commits_total") > commits)
    host.close()
    assert own(Master.connect(start(stored()).port)).counts() == []


def test_a_sources_events_are_kept_and_its_values_are_stale_until_refreshed(start, own):
    port = free_port()
    device = own(Device("dnp3", "tcp_server", port))
    config = stored(points={"counters": [{"index": 0, "name": "count", "from": {"source": "ied"}}]})
    config["sources"] = [{"name": "ied", "dnp3": f"tcp://127.0.0.1:{port}", "address": 10}]
    host = start(config)
    until(lambda: host.metric("dnp3_source_up"))
    events = host.metric("dnp3_source_events_total")
    device.update("Counter", 0, 7)
    until(lambda: host.metric("dnp3_source_events_total") > events)
    host.close()
    device.hang()
    host = start(config)
    assert (host.point("count")["value"], host.point("count")["flags"]) == (7, ["comm_lost"])
    assert 7 in own(Master.connect(host.port)).counts()
    device.resume()
    until(lambda: host.point("count")["flags"] == ["online"])


def test_a_stop_finishes_a_pulse_and_no_pulse_outlives_a_kill(start, own):
    def pulse(host, millis):
        assert cli("operate", f"127.0.0.1:{host.port}", "0", "pulse_on", f"--on-time={millis}ms").returncode == 0
        host.set("count", millis)

    host = start(stored())
    pulse(host, 700)
    assert host.stop() == 0
    host = start(stored())
    events = own(Master.connect(host.port)).ask("01 0202 06")
    on, off = (int.from_bytes(events[at : at + 6], "little") for at in (12, 21))
    assert abs(off - on - 700) <= 1

    for end in ["stop", "close"]:
        pulse(host, 600_000)
        assert getattr(host, end)() in (0, None)
        host = start(stored())
        assert not host.point("breaker")["value"]


def test_a_changed_configuration_keeps_what_applies_and_logs_the_rest(start, own):
    host = start(stored(masters=[{"address": 1}, {"address": 2}]))
    host.set("count", 1)
    host.set("volts", 2)
    host.close()
    host = start(stored(points={"counters": [{"index": "0-1", "value": 50}]}))
    assert [point["value"] for point in host.get("points")] == [1, 50]
    assert counts(own(Master.connect(host.port)).ask("01 3c0306 3c0406")) == [1]
    assert host.logged('no longer configured outstation="rtu" events=3') and host.logged("points=1")


def newer(path):
    with sqlite3.connect(path) as database:
        database.execute("PRAGMA user_version = 3")
    database.close()


def flip_a_value(path):
    content = path.read_bytes()
    path.write_bytes(content.replace(b"abc", b"abd"))


@pytest.mark.parametrize(
    ("spoil", "words"),
    [
        (newer, "has format 3, newer than"),
        (flip_a_value, "is damaged"),
        (lambda path: path.write_bytes(b"not a database" * 99), "is damaged"),
        (lambda path: os.truncate(path, 10_000), "is damaged"),
        (lambda path: os.truncate(path, 0), "is damaged"),
    ],
)
def test_a_newer_or_damaged_store_is_refused_and_left_untouched(tmp_path, spoil, words):
    shutil.copytree(FIXTURE, tmp_path, dirs_exist_ok=True)
    path = tmp_path / "state/state.db"
    spoil(path)
    before = path.read_bytes()
    result = cli("run", tmp_path / "host.yaml", "--http", "127.0.0.1:0")
    assert (result.returncode, path.read_bytes()) == (1, before) and words in result.stderr


def test_two_processes_cannot_share_a_folder(start):
    result = cli("run", start(stored()).path, "--http", "127.0.0.1:0")
    assert result.returncode == 1 and "in use by another process" in result.stderr


def test_a_full_disk_refuses_updates_serves_masters_and_recovers(start, own):
    host = start(stored())
    master = own(Master.connect(host.port))
    host.set("count", 1)
    # With a limit of zero on the size of files, every write fails as it does on a full disk.
    resource.prlimit(host.process.pid, resource.RLIMIT_FSIZE, (0, resource.RLIM_INFINITY))
    assert [host.post([{"name": "volts", "value": value}])[0] for value in (1, 2)] == [503, 503]
    assert (host.metric("dnp3_store_failing"), host.get("/healthz")) == (1, "ok\n")
    assert master.counts() == [1] and master.ask(f"05 {LATCH_ON}")[-1] == 0 and master.ask(CLASS_0)

    resource.prlimit(host.process.pid, resource.RLIMIT_FSIZE, (resource.RLIM_INFINITY,) * 2)
    until(lambda: host.metric("dnp3_store_failing") == 0)
    host.set("count", 2)
    host.close()
    host = start(stored())
    assert own(Master.connect(host.port)).counts() == [2] and host.point("breaker")["value"]


def test_a_disk_whose_sync_hangs_is_a_failing_store_that_holds_up_no_control(start, own, tmp_path):
    shim, marker, port = tmp_path / "hung_disk.so", tmp_path / "hung", free_port()
    subprocess.run(["cc", "-shared", "-fPIC", "-o", shim, ROOT / "tests/peers/hung_disk.c"], check=True)
    device = own(Device("dnp3", "tcp_server", port))
    sourced = {"index": 0, "from": {"source": "ied"}}
    points = {
        "counters": [sourced | {"name": "count"}],
        "binary_outputs": [sourced],
        "analog_inputs": [{"index": 0, "name": "volts"}],
    }
    sources = [{"name": "ied", "dnp3": f"tcp://127.0.0.1:{port}", "address": 10}]
    host = start(stored(points=points) | {"sources": sources}, env={"LD_PRELOAD": shim, "HUNG_WHILE": marker})
    until(lambda: host.metric("dnp3_source_up"))
    master = own(Master.connect(host.port))
    master.counts()

    marker.touch()
    device.update("Counter", 0, 7)
    until(lambda: host.point("count")["value"] == 7)
    assert master.ask(f"05 {LATCH_ON}")[-1] == 0 and device.received(1)
    assert host.post([{"name": "volts", "value": 1}])[0] == 503 and host.metric("dnp3_store_failing") == 1
    until(lambda: host.point("count")["flags"] == ["comm_lost"])
    assert master.ask(f"05 {LATCH_ON}")[-1] == 0 and device.received(1)

    marker.unlink()
    until(lambda: host.point("count")["flags"] == ["online"])
    assert host.metric("dnp3_store_failing") == 0
    # The event itself, its loss and its return.
    assert master.counts() == [7, 7, 7]
