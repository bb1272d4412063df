"""The alerts and dashboards, against a real Prometheus that scrapes the host."""

import json
import math
import re
import subprocess
import urllib.parse
import urllib.request

import yaml

from peers.host import ROOT, free_port, simple, until
from peers.wire import CLASS_0, LATCH_ON, Master, frame

ALERTS = ROOT / "deploy/prometheus/alerts.yaml"
RULES = yaml.safe_load(ALERTS.read_text())["groups"][0]["rules"]
DASHBOARDS = [json.loads(path.read_text()) for path in sorted((ROOT / "grafana").glob("*.json"))]


class Prometheus:
    def __init__(self, folder, port):
        config = yaml.safe_load((ALERTS.parent / "prometheus.yml").read_text())
        config["global"] = {"scrape_interval": "250ms", "evaluation_interval": "250ms"}
        config["rule_files"] = [str(ALERTS)]
        config["scrape_configs"][0]["static_configs"] = [{"targets": [f"127.0.0.1:{port}"]}]
        (folder / "prometheus.yml").write_text(yaml.safe_dump(config))
        self.address = f"127.0.0.1:{free_port()}"
        flags = ["--config.file=prometheus.yml", "--storage.tsdb.path=data", f"--web.listen-address={self.address}"]
        self.process = subprocess.Popen(["prometheus", *flags], cwd=folder, stderr=subprocess.PIPE, text=True)
        assert any("Server is ready" in line for line in self.process.stderr)

    def query(self, expression):
        """The series that have a number. An expression that Prometheus cannot run raises an error."""
        for variable, value in [("$__rate_interval", "1m"), ("$__range", "5m"), ("$outstation", "rtu")]:
            expression = expression.replace(variable, value)
        with urllib.request.urlopen(
            f"http://{self.address}/api/v1/query?query={urllib.parse.quote(expression)}"
        ) as response:
            return [
                series for series in json.load(response)["data"]["result"] if not math.isnan(float(series["value"][1]))
            ]

    def close(self):
        self.process.kill()
        self.process.communicate()


def test_every_panel_and_alert_runs_against_a_real_scrape(start, own, tmp_path):
    config = simple(
        masters=[{"address": 1}, {"address": 2}],
        link={"confirm": "multi_frame", "confirm_timeout": "20ms", "retries": 2},
        unsolicited={"mode": "forced", "confirm_timeout": "20ms", "backoff": "50ms"},
        events={"counters": {"capacity": 3}},
    )
    config["outstations"][0]["points"]["analog_inputs"] = [
        {"index": 0, "from": {"source": "live"}},
        {"index": "1-99", "from": {"source": "dead", "holding": 0}},
    ]
    config["sources"] = [
        {"name": "live", "dnp3": f"tcp://127.0.0.1:{start(simple()).port}", "address": 10, "poll": "100ms"},
        {"name": "dead", "modbus": f"tcp://127.0.0.1:{free_port()}"},
    ]
    host = start(config | {"state_dir": "state"})
    prometheus = own(Prometheus(tmp_path, host.http_port))
    until(lambda: prometheus.query("up == 1"), 60)

    master = own(Master.connect(host.port))
    for value in range(1, 6):
        host.set("count", value)
    master.stream.sendall(frame(0xC9, 10, 1)[:-1] + b"\xff")
    master.ask(f"05 {LATCH_ON}")
    master.send(CLASS_0)
    until(lambda: host.metric("dnp3_session_drops_total", reason="link_failed"))
    assert master.counts() == [3, 4, 5]
    assert not host.reload("wrong")

    for name in ["link_retries", "unsolicited_retries", "event_overflows", "confirms", "confirm_timeouts"]:
        until(lambda name=name: prometheus.query(f'increase(dnp3_{name}_total{{outstation="rtu"}}[1m]) > 0'))
    queries = [
        target["expr"] for dashboard in DASHBOARDS for panel in dashboard["panels"] for target in panel["targets"]
    ]
    assert len(DASHBOARDS) == 2 and queries
    for query in queries:
        print(query)
        until(lambda query=query: prometheus.query(query))
    for rule in RULES:
        prometheus.query(rule["expr"])
        for condition in rule["expr"].split(" unless "):
            assert prometheus.query(re.sub(r" (==|>) [\d.]+$", "", condition)), (
                "an alert watches series that do not exist"
            )
    firing = {"Dnp3EventsOverflowing", "Dnp3ReloadFailed"}
    until(lambda: {alert["metric"]["alertname"] for alert in prometheus.query('ALERTS{alertstate="firing"}')} >= firing)
    assert subprocess.run(["promtool", "check", "metrics"], input=host.get("/metrics"), text=True).returncode == 0


def test_every_alert_fires_for_its_fault_and_for_no_healthy_series(tmp_path):
    rising, flat, zero, one = "0+10x30", "5x30", "0x30", "1x30"
    cases = {
        "Dnp3HostDown": (["up"], zero, one),
        "Dnp3MasterGone": (["dnp3_frames_received_total"], flat, rising),
        "Dnp3EventsOverflowing": (["dnp3_event_overflows_total"], rising, flat),
        "Dnp3QueueFilling": (["dnp3_event_queue_fill_ratio"], "0.9x30", "0.5x30"),
        "Dnp3Retries": (["dnp3_link_retries_total", "dnp3_unsolicited_retries_total"], rising, flat),
        "Dnp3ConfirmTimeouts": (["dnp3_confirm_timeouts_total"], rising, flat),
        "Dnp3CrcErrors": (["dnp3_crc_errors_total"], rising, flat),
        "Dnp3SourceDown": (["dnp3_source_up"], zero, one),
        "Dnp3PulseOwed": (["dnp3_source_pulses_owed"], one, zero),
        "Dnp3SourceLostEvents": (["dnp3_source_overflows_total"], rising, flat),
        "Dnp3StoreFailing": (["dnp3_store_failing"], one, zero),
        "Dnp3ReloadFailed": (["dnp3_reload_failed"], one, zero),
        "Dnp3ActorPanicked": (["dnp3_actor_panics_total"], rising, flat),
    }
    tests = []
    for rule in RULES:
        names, faulty, healthy = cases[rule["alert"]]
        series = [
            {"series": f'{name}{{job="dnp3-host",instance="{instance}"}}', "values": values}
            for name in names
            for instance, values in [("faulty", faulty), ("healthy", healthy)]
        ]
        expected = [{"labels": f'{{alertname="{rule["alert"]}",instance="faulty"}}', "value": 1}]
        check = {
            "expr": 'sum by (alertname, instance) (ALERTS{alertstate="firing"})',
            "eval_time": "20m",
            "exp_samples": expected,
        }
        tests.append({"interval": "1m", "input_series": series, "promql_expr_test": [check]})
        assert rule["annotations"]["summary"] and rule["annotations"]["description"]
    (tmp_path / "tests.yaml").write_text(yaml.safe_dump({"rule_files": [str(ALERTS)], "tests": tests}))
    assert subprocess.run(["promtool", "test", "rules", tmp_path / "tests.yaml"]).returncode == 0


def test_a_source_that_is_off_scan_raises_no_alert_for_being_down(tmp_path):
    series = [
        {"series": f'{name}{{source="{source}"}}', "values": f"{value}x10"}
        for source, off_scan in [("dead", 0), ("serviced", 1)]
        for name, value in [("dnp3_source_up", 0), ("dnp3_source_off_scan", off_scan)]
    ]
    check = {
        "expr": 'sum by (alertname, source) (ALERTS{alertstate="firing"})',
        "eval_time": "5m",
        "exp_samples": [{"labels": '{alertname="Dnp3SourceDown",source="dead"}', "value": 1}],
    }
    tests = [{"interval": "1m", "input_series": series, "promql_expr_test": [check]}]
    (tmp_path / "tests.yaml").write_text(yaml.safe_dump({"rule_files": [str(ALERTS)], "tests": tests}))
    assert subprocess.run(["promtool", "test", "rules", tmp_path / "tests.yaml"]).returncode == 0


def test_the_dashboards_take_their_data_source_and_outstation_from_variables():
    for dashboard in DASHBOARDS:
        assert [variable["name"] for variable in dashboard["templating"]["list"]] == ["datasource", "outstation"]
        assert {panel["datasource"]["uid"] for panel in dashboard["panels"]} == {"${datasource}"}
