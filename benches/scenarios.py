"""The benchmarks. Each prints its figures; docs/performance.md says what they mean."""

import argparse
import json
import time
from collections.abc import Callable
from contextlib import AbstractContextManager
from pathlib import Path
from statistics import median

from servers import LOAD_CORE, PORT, Server, fetch, fleet, floor, host, load_command, opendnp3, serving


def alternating(*cases: Callable[[], float], rounds: int = 9) -> list[float]:
    """The median of each case, taking them by turns so that a slow spell of the machine falls on all."""
    results = [[case() for case in cases] for _ in range(rounds)]
    return [median(column) for column in zip(*results, strict=True)]


def poll_cost(start: AbstractContextManager[Server], points: int, polls: int = 100_000) -> float:
    with start as server:
        return server.load("poll", connections=100, ports=100, points=points, polls=polls)["micros"]


def polls() -> None:
    """Processor time for each poll, beside opendnp3 and the floor."""

    def compare(name: str, points: int) -> None:
        ours, theirs, least = alternating(
            lambda: poll_cost(host(fleet(100)), points),
            lambda: poll_cost(opendnp3(100), points, polls=30_000),
            lambda: poll_cost(floor(100), points),
        )
        print(f"{name}: host {ours:.1f} us, opendnp3 {theirs:.1f} us, floor {least:.1f} us")
        print(f"  {theirs / ours:.2f} times less than opendnp3, {ours / least:.2f} times the floor")

    compare("integrity poll", 300)
    compare("empty event poll", 0)


def memory() -> None:
    """Resident memory of 2,000 outstations, each on its own port: idle, and then connected and polled."""

    def sizes(start: AbstractContextManager[Server], count: int) -> tuple[float, float]:
        with start as server:
            idle = server.megabytes()
            server.load("poll", connections=count, ports=count, points=300)
            return idle, server.megabytes("VmHWM")

    measured = sizes(host(fleet(2000)), 2000), sizes(opendnp3(2000), 2000), sizes(host(fleet(1)), 1)
    for state, ours, theirs, base in zip(["idle", "connected"], *measured, strict=True):
        print(f"{state}: host {ours:.1f} MB, opendnp3 {theirs:.1f} MB, {theirs / ours:.2f} times less")
        print(f"  {(ours - base) / 2:.1f} KB for each outstation, over {base:.1f} MB for one")


def large() -> None:
    """5,000 and 50,000 outstations on 50 ports: start-up, memory, idle time, a poll and a scrape."""
    for each, detail in [(100, "session"), (1000, "session"), (1000, "host")]:
        with host(fleet(50, each) | {"metrics": {"detail": detail}}) as server:
            size, before = server.megabytes(), server.cpu_seconds()
            time.sleep(10)
            idle = (server.cpu_seconds() - before) / 10
            cost = server.load("poll", connections=100, ports=50, points=300, polls=100_000)["micros"]
            print(f"{50 * each} outstations: ready in {server.ready:.2f} s, {size:.0f} MB, idle {idle:.3%} of a core")
            began, length = time.monotonic(), len(fetch("/metrics")) / 1e6
            took, peak = time.monotonic() - began, server.megabytes("VmHWM")
            print(f"  poll {cost:.1f} us; a scrape by {detail}: {length:.2f} MB in {took:.2f} s, peak {peak:.0f} MB")


def latency() -> None:
    """5,000 connections polled once a second, with 50,000 changes a second and a scrape every 5 s."""
    with host(fleet(1, 5000)) as server:
        result = server.load("paced", connections=5000, ports=1, points=300, changes=10, seconds=30)
        print("median {median:.2f} ms, p99 {p99:.2f} ms, most {most:.1f} ms".format(**result))
        print("  {rate:.0f} changes a second, {events} events, scrapes of {scrape} octets".format(**result))
        print(f"  {result['busy']:.0%} of a core, peak {server.megabytes('VmHWM'):.0f} MB")


def events() -> None:
    """Events from an HTTP update to a master's confirm."""

    def run(masters: int, count: int, stored: bool) -> dict[str, float]:
        with host(fleet(1, 4, masters=masters, room=65_535) | ({"state_dir": "state"} if stored else {})) as server:
            return server.load("events", outstations=4, masters=masters, events=count // 4)

    for stored, cases in [(False, [(1, 400), (1, 4000), (8, 1000)]), (True, [(1, 1000), (8, 200)])]:
        for masters, thousands in cases:
            runs = [run(masters, 1000 * thousands, stored) for _ in range(3)]
            rate, micros = (median(each[key] for each in runs) for key in ["rate", "micros"])
            where = "stored" if stored else "in memory"
            print(f"{1000 * thousands} events, {masters} masters, {where}: {rate:.0f} a second, {micros:.2f} us each")


def scaling() -> None:
    """What a poll and a point cost as backlogs, point counts and indices grow."""

    def behind(backlog: int) -> float:
        with host(fleet(10, masters=2, room=65_535)) as server:
            updates = [{"type": "counter", "index": 0, "value": value + 1} for value in range(backlog)]
            for n in range(1, 11):
                fetch(f"/api/v1/outstations/o{n}/points", updates)
            return server.load("poll", connections=10, ports=10, points=300, polls=100_000)["micros"]

    empty, full = alternating(lambda: behind(0), lambda: behind(65_535), rounds=3)
    print(f"a poll with another master's backlog at 0: {empty:.1f} us; at 65,535: {full:.1f} us")
    for indices, count in [("0-1", 2), ("0 65535", 2), ("0-99", 100), ("0-999", 1000), ("0-9999", 10_000)]:
        with host(fleet(100, indices=indices)) as server:
            size, polls = server.megabytes(), min(100_000, 10_000_000 // count)
            cost = server.load("poll", connections=100, ports=100, points=3 * count, polls=polls)["micros"]
            print(f"indices {indices}: poll {cost:.1f} us, {size:.1f} MB for 100 outstations")


def modbus() -> None:
    """200 Modbus devices polled each second, of which 20 never answer."""
    config = fleet(1, 200)
    config["sources"] = [{"name": "m{n}", "count": 200, "modbus": f"tcp://127.0.0.1:{PORT + 1}"}]
    config["outstations"][0]["points"] = {
        "analog_inputs": [{"index": "0-39", "from": {"source": "m{n}", "holding": 0}}]
    }
    command = load_command("modbus", port=PORT + 1, ports=200, dead=20, seconds=30)
    with serving(command, core=LOAD_CORE) as devices, host(config) as server:
        assert devices.process.stdout
        result = json.loads(devices.process.stdout.readline())
        print("period of the live ones: median {median:.1f} ms, p99 {p99:.1f} ms, most {most:.1f} ms".format(**result))
        print(f"  {result['polls']} periods, {server.cpu_seconds() / 30:.1%} of a core")


def soak() -> None:
    """Twenty minutes of 1,000 stored outstations, with updates and polls on connections that keep being replaced."""
    with host(fleet(1, 1000) | {"state_dir": "state"}) as server:
        folder = Path(f"/proc/{server.process.pid}/fd")
        for minute in range(1, 21):
            end = time.monotonic() + 60
            while time.monotonic() < end:
                server.load("paced", connections=1000, ports=1, points=300, changes=5, seconds=4)
            time.sleep(1)
            paths = [path.resolve() for path in folder.iterdir()]
            store = sum(path.stat().st_size for path in set(paths) if path.name.startswith("state.db"))
            print(f"minute {minute}: {server.megabytes():.1f} MB, {len(paths)} descriptors, store {store / 1e6:.1f} MB")


if __name__ == "__main__":
    known = {scenario.__name__: scenario for scenario in [polls, memory, large, latency, events, scaling, modbus, soak]}
    parser = argparse.ArgumentParser("benches/run")
    parser.add_argument("names", nargs="*", help=f"any of {', '.join(known)}; by default all but soak")
    for name in parser.parse_args().names or list(known)[:-1]:
        if name not in known:
            parser.error(f"there is no benchmark {name}")
        print(f"\n== {name}: {known[name].__doc__}")
        known[name]()
