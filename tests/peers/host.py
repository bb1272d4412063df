"""The binary under test, as a process and over HTTP."""

import http.client
import itertools
import json
import os
import re
import signal
import socket
import subprocess
import time
from pathlib import Path

import yaml

ROOT = Path(__file__).resolve().parents[2]
BINARY = os.environ.get("DNP3_HOST") or str(ROOT / os.environ.get("CARGO_TARGET_DIR", "target") / "debug/dnp3-host")
NUMBERS = itertools.count()
# Below the ephemeral range and apart for each worker, so that a port which a test frees stays its own.
PORTS = itertools.count(21000 + 1000 * int(os.environ.get("PYTEST_XDIST_WORKER", "gw0")[2:]))


def free_port():
    for port in PORTS:
        with socket.socket() as probe:
            try:
                probe.bind(("127.0.0.1", port))
            except OSError:
                continue
            return port


def until(condition, seconds=20):
    """The first true result of `condition`."""
    deadline = time.monotonic() + seconds
    while not (result := condition()):
        assert time.monotonic() < deadline, f"not true within {seconds} s"
        time.sleep(0.02)
    return result


def cli(*arguments, **options):
    return subprocess.run([BINARY, *map(str, arguments)], capture_output=True, text=True, timeout=60, **options)


def simple(channel=None, host=None, **outstation):
    """Outstation `rtu` at address 10 on channel `c`, with one point or two of each type."""
    points = {
        "binary_inputs": [{"index": 0, "name": "closed", "value": False, "follows": {"output": 0}}],
        "double_bit_inputs": [{"index": 0, "name": "position", "value": "off"}],
        "counters": [{"index": 0, "name": "count", "value": 0}],
        "analog_inputs": [{"index": 0, "name": "volts", "value": 230.5}],
        "binary_outputs": [{"index": 0, "name": "breaker", "value": False}],
        "analog_outputs": [{"index": 0, "name": "setpoint", "value": 0, "max": 1000}],
    }
    rtu = {"name": "rtu", "address": 10, "channel": "c", "masters": [{"address": 1}], "points": points}
    return {
        "channels": [{"name": "c", **(channel or {"listen": "tcp://127.0.0.1:0"})}],
        "outstations": [rtu | outstation],
        **(host or {}),
    }


def demo_config():
    """The demo, on ports that are free. Its sources must know theirs beforehand."""
    text = (ROOT / "configs/demo.yaml").read_text()
    return text.replace(":20000", ":0").replace(":20001", ":0").replace(":20003", f":{free_port()}")


class Host:
    def __init__(self, folder, config, *flags, token=None, binary=BINARY, **options):
        name = f"host{next(NUMBERS)}"
        self.path, self.token = folder / f"{name}.yaml", token
        if isinstance(config, Path):
            self.path = config
        elif config is not None:
            self.write(config)
        self.log_path = folder / f"{name}.log"
        command = [binary, "run", *([] if config is None else [self.path]), "--http", "127.0.0.1:0", *flags]
        with self.log_path.open("wb") as log:
            self.process = subprocess.Popen(command, stdout=subprocess.PIPE, text=True, **{"stderr": log} | options)
        self.banner = ""
        while "/metrics are at" not in self.banner:
            line = self.process.stdout.readline()
            assert line, f"the host did not start: {self.log()}"
            self.banner += line
        self.ports = {name: int(port) for name, port in re.findall(r"channel (\S+) listens on .*:(\d+)", self.banner)}
        self.port = next(iter(self.ports.values()), None)
        self.url, port = re.search(r"are at (\S+:(\d+))/", self.banner).groups()
        self.http_port = int(port)

    def write(self, config):
        self.path.write_text(config if isinstance(config, str) else yaml.safe_dump(config))

    def log(self):
        return self.log_path.read_text()

    def logged(self, words):
        return until(lambda: words in self.log())

    def request(self, method, path, body=None, headers=None):
        """The status and the body, which is parsed if it is JSON."""
        defaults = {"Content-Type": "application/json"} | (
            {"Authorization": f"Bearer {self.token}"} if self.token else {}
        )
        connection = http.client.HTTPConnection("127.0.0.1", self.http_port, timeout=30)
        try:
            payload = body if body is None or isinstance(body, bytes) else json.dumps(body)
            connection.request(method, path, payload, defaults | (headers or {}))
            response = connection.getresponse()
            content = response.read().decode()
            return response.status, json.loads(content) if "json" in response.getheader("Content-Type", "") else content
        finally:
            connection.close()

    def get(self, path="", outstation="rtu"):
        status, body = self.request(
            "GET", path if path.startswith("/") else f"/api/v1/outstations/{outstation}/{path}".rstrip("/")
        )
        assert status == 200, body
        return body

    def post(self, updates, outstation="rtu", route="points"):
        return self.request("POST", f"/api/v1/outstations/{outstation}/{route}", updates)

    def set(self, name, value, outstation="rtu", **more):
        assert self.post([{"name": name, "value": value, **more}], outstation) == (204, "")

    def point(self, name, outstation="rtu"):
        return next(point for point in self.get("points", outstation) if point.get("name") == name)

    def metric(self, name, **labels):
        """The sum of the series that have these labels."""
        lines = [line for line in self.get("/metrics").splitlines() if re.match(name + "[ {]", line)]
        wanted = [f'{label}="{value}"' for label, value in labels.items()]
        return sum(float(line.rsplit(" ", 1)[1]) for line in lines if all(label in line for label in wanted))

    def reload(self, config=None):
        """Whether the reload was applied."""

        def counts():
            return self.metric("dnp3_reloads_total"), self.metric("dnp3_reload_failures_total")

        before = counts()
        if config is not None:
            self.write(config)
        self.process.send_signal(signal.SIGHUP)
        until(lambda: counts() != before)
        return counts()[0] > before[0]

    def stop(self):
        self.process.terminate()
        return self.process.wait(5)

    def close(self):
        self.process.kill()
        self.process.wait()
        self.process.stdout.close()
        assert "panicked" not in self.log(), self.log()
