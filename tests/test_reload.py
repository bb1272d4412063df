"""Reloads, and shards."""

import os
import socket
import threading
from concurrent.futures import ThreadPoolExecutor

import yaml

from peers.host import cli, simple, until
from peers.wire import CLASS_0, Master


def test_fifty_reloads_under_load_drop_no_connection_and_no_event(start, own):
    def config(round):
        whole = simple(host={"state_dir": "state"}, events={"counters": {"capacity": 1_000_000}})
        changing = whole["outstations"][0] | {"name": "changing", "address": 11, "link": {"retries": round}}
        passing = whole["outstations"][0] | {"name": f"passing{round}", "channel": "d"}
        whole["outstations"] += [changing, passing][: 1 + round % 2]
        whole["channels"] += [{"name": "d", "listen": "tcp://127.0.0.1:0"}][: round % 2]
        return whole

    host, done = start(config(0)), threading.Event()

    def load(name, address):
        master, sent, received = own(Master.connect(host.port, outstation=address)), 0, []
        master.ask("02 5001 00 07 07 00")
        while not done.is_set():
            sent += 1
            host.set("count", sent, name)
            if name == "rtu":
                received += master.counts()
        return list(range(1, sent + 1)), received + master.counts(), master.ask(CLASS_0)[2] & 0x80

    with ThreadPoolExecutor(2) as pool:
        loads = [pool.submit(load, *which) for which in [("rtu", 10), ("changing", 11)]]
        try:
            assert all(host.reload(config(round)) for round in range(1, 51))
        finally:
            done.set()
    for (sent, received, restarted), changed in zip((job.result() for job in loads), [False, True], strict=True):
        assert received == sent and len(sent) > 20 and bool(restarted) == changed
    assert host.metric("dnp3_channel_connections_total", channel="c") == 2


def test_a_reload_that_cannot_be_applied_changes_nothing(start, own):
    host = start(simple())
    master, taken = own(Master.connect(host.port)), own(socket.create_server(("127.0.0.1", 0))).getsockname()[1]
    for wrong, words in [
        (simple(adress=3), "did you mean `address`"),
        (simple({"listen": f"tcp://127.0.0.1:{taken}"}, address=3), "cannot listen"),
        (simple(host={"state_dir": "state"}, address=3), "restart it instead"),
    ]:
        assert not host.reload(wrong) and host.logged(words)
        assert master.ask(CLASS_0) and host.metric("dnp3_reload_failed") == 1
    assert host.reload(simple()) and host.metric("dnp3_reload_failed") == 0


def test_a_config_maps_swap_and_a_changed_point_list_are_noticed(start, tmp_path):
    def publish(version, name):
        (tmp_path / version).mkdir()
        (tmp_path / version / "host.yaml").write_text(
            yaml.safe_dump(simple(host={"reload": {"watch": True, "interval": "50ms"}}, name=name, points="points.csv"))
        )
        (tmp_path / "..new").symlink_to(version)
        os.replace(tmp_path / "..new", tmp_path / "..data")

    (tmp_path / "points.csv").write_text("type,index\nAI,0\n")
    publish("..1", "old")
    (tmp_path / "host.yaml").symlink_to("..data/host.yaml")
    host = start(tmp_path / "host.yaml")
    publish("..2", "rtu")
    until(lambda: host.get("/api/v1/outstations")[0]["name"] == "rtu")
    (tmp_path / "points.csv").write_text("type,index\nAI,0-4\n")
    until(lambda: len(host.get("points")) == 5)


def test_certificates_are_read_again(start, own, pki):
    host = start(simple({"listen": "tls://127.0.0.1:0", "tls": pki.settings()}))

    def connect():
        return own(Master(pki.context("master").wrap_socket(socket.create_connection(("127.0.0.1", host.port), 20))))

    before = connect()
    before.ask(CLASS_0)
    pki.issue("host")
    assert host.reload()
    assert connect().stream.getpeercert()["serialNumber"] != before.stream.getpeercert()["serialNumber"]
    assert before.ask(CLASS_0)


def sharded(shards):
    config = simple(
        {"name": "c{n}", "count": 12, "listen": "tcp://127.0.0.1:0"},
        {"shards": shards},
        name="rtu{n}",
        count=12,
        address_step=0,
    )
    config["outstations"][0]["channel"] = "c{n}"
    return config


def test_three_shards_serve_every_outstation_exactly_once_as_check_says(start, own):
    hosts = [start(sharded(3), env={"DNP3_HOST_SHARD": f"dnp3-host-{shard}"}) for shard in range(3)]
    served = [[entry["name"] for entry in host.get("/api/v1/outstations")] for host in hosts]
    assert all(served) and sorted(sum(served, [])) == sorted(f"rtu{n}" for n in range(1, 13))
    assert all(own(Master.connect(port)).ask(CLASS_0) for host in hosts for port in host.ports.values())
    printed = [
        line.split(": ")[1].split(", ")
        for line in cli("check", hosts[0].path).stdout.splitlines()
        if "outstations: " in line
    ]
    assert printed == served


def test_adding_a_shard_does_not_silently_leave_events_behind(start):
    flags = ["--shard", "0"]
    host = start(sharded(1) | {"state_dir": "state"}, *flags)
    for n in range(1, 13):
        host.set("count", 1, f"rtu{n}")
    assert not host.reload(sharded(2) | {"state_dir": "state"})
    assert host.stop() == 0
    refused = cli("run", host.path, "--http", "127.0.0.1:0", *flags)
    assert refused.returncode == 1 and "has 1 unreported events here, and now belongs to shard 1" in refused.stderr
    host = start(host.path, *flags, "--abandon-moved")
    assert 0 < host.metric("dnp3_event_queue_depth") == host.metric("dnp3_outstations") < 12
