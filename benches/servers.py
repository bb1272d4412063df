"""Starts the servers that are measured, on one core, and the load generator on another."""

import contextlib
import http.client
import json
import os
import re
import resource
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

ROOT = Path(__file__).resolve().parents[1]
HOST, LOAD = ROOT / "target/release/dnp3-host", ROOT / "target/load/release/load"
PORT, HTTP_PORT = 12000, 11999
SERVER_CORE, *_, LOAD_CORE = sorted(os.sched_getaffinity(0))
Config = dict[str, Any]

resource.setrlimit(resource.RLIMIT_NOFILE, (resource.getrlimit(resource.RLIMIT_NOFILE)[1],) * 2)


def load_command(command: str, **options: int) -> list[object]:
    return [LOAD, command, *(f"{key}={value}" for key, value in {"port": PORT, "http": HTTP_PORT, **options}.items())]


def fetch(path: str, body: object = None, connection: http.client.HTTPConnection | None = None) -> bytes:
    connection = connection or http.client.HTTPConnection("127.0.0.1", HTTP_PORT)
    method, data = ("GET", None) if body is None else ("POST", json.dumps(body).encode())
    connection.request(method, path, data, {"Content-Type": "application/json"})
    response = connection.getresponse()
    assert response.status < 300, response.read()
    return response.read()


@dataclass
class Server:
    process: subprocess.Popen[str]
    #: Seconds from its start until it said that it was ready.
    ready: float

    def megabytes(self, field: str = "VmRSS") -> float:
        return (
            int(re.findall(rf"{field}:\s+(\d+)", Path(f"/proc/{self.process.pid}/status").read_text())[0]) * 1024 / 1e6
        )

    def cpu_seconds(self) -> float:
        return (
            sum(int(path.read_text().split()[0]) for path in Path(f"/proc/{self.process.pid}/task").glob("*/schedstat"))
            / 1e9
        )

    def load(self, command: str, **options: int) -> dict[str, float]:
        line = ["taskset", "-c", LOAD_CORE, *load_command(command, pid=self.process.pid, **options)]
        result: dict[str, float] = json.loads(subprocess.check_output([str(word) for word in line], timeout=900))
        return result


@contextlib.contextmanager
def serving(command: list[object], ready: str = "ready", core: int = SERVER_CORE) -> Iterator[Server]:
    began, line = time.monotonic(), [str(word) for word in ["taskset", "-c", core, *command]]
    environment = os.environ | {"RUST_LOG": "error"}
    with subprocess.Popen(line, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True, env=environment) as process:
        try:
            assert process.stdout and any(ready in text for text in process.stdout), "the server did not start"
            yield Server(process, time.monotonic() - began)
        finally:
            process.kill()


@contextlib.contextmanager
def host(config: Config) -> Iterator[Server]:
    # Under target/, so that a store is on a real disk.
    with tempfile.TemporaryDirectory(dir=ROOT / "target") as folder:
        path = Path(folder) / "host.yaml"
        path.write_text(json.dumps({"http": {"listen": f"127.0.0.1:{HTTP_PORT}"}} | config))
        with serving([HOST, "run", path], "/metrics") as server:
            # A fleet shares its values until they are first written, which would flatter its memory and its cache.
            touch = [{"type": kind, "index": 0, "value": 0} for kind in ["binary_input", "counter", "analog_input"]]
            with contextlib.closing(http.client.HTTPConnection("127.0.0.1", HTTP_PORT)) as connection:
                for entry in config["outstations"]:
                    for n in range(1, entry["count"] + 1):
                        fetch(f"/api/v1/outstations/{entry['name'].format(n=n)}/points", touch, connection)
            yield server


def opendnp3(count: int) -> contextlib.AbstractContextManager[Server]:
    return serving([sys.executable, ROOT / "benches/opendnp3_server.py", PORT, count])


def floor(count: int) -> contextlib.AbstractContextManager[Server]:
    return serving(load_command("floor", ports=count, seconds=300))


def fleet(ports: int, each: int = 1, indices: str = "0-99", masters: int = 1, room: int = 100) -> Config:
    """Standard outstations: `each` on every port, at addresses from 1. The first port's are named o1 upwards."""
    kinds = {"binary_inputs": "g1v2", "analog_inputs": "g30v1", "counters": "g20v1"}
    standard = {
        "masters": [{"address": 1000 + n} for n in range(masters)],
        "events": {kind: {"capacity": room} for kind in kinds},
        "points": {
            kind: [{"index": index, "value": 0, "static": static} for index in indices.split()]
            for kind, static in kinds.items()
        },
    }
    if each == 1:
        outstations = [{"name": "o{n}", "count": ports, "channel": "c{n}", "address_step": 0}]
    else:
        outstations = [
            {"name": f"p{port}-{{n}}" if port > 1 else "o{n}", "count": each, "channel": f"c{port}"}
            for port in range(1, ports + 1)
        ]
    return {
        "profiles": {"standard": standard},
        "channels": [{"name": "c{n}", "count": ports, "listen": f"tcp://127.0.0.1:{PORT}"}],
        "outstations": [entry | {"profile": "standard", "address": 1} for entry in outstations],
    }
