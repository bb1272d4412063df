"""The demo's gateway, which draws on two of the demo's own devices."""

from peers.host import cli, demo_config, until


def test_the_demos_gateway_passes_a_control_to_its_relay(start):
    host = start(demo_config())
    until(lambda: host.get("/api/v1/sources?problems=true") == [])
    assert 225 < host.point("voltage", "gateway")["value"] < 235 and 31 < host.point("current", "gateway")["value"] < 49
    assert cli("operate", f"tcp://127.0.0.1:{host.port}", "--outstation", 40, 0, "trip", "--select").returncode == 0
    until(lambda: host.point("breaker_position", "gateway")["value"] == "off")
    assert host.point("breaker", "gateway")["value"] is False
    assert host.get("controls", "bay_relay")[-1]["master"] == 40
    assert host.stop() == 0 and "WARN" not in host.log()


def test_every_point_of_the_demos_gateway_comes_online_and_its_energy_rises(start):
    host = start(demo_config())
    until(lambda: all(entry["flags"] == ["online"] for entry in host.get("points", "gateway")), 10)
    energy = host.point("energy", "gateway")["value"]
    until(lambda: host.point("energy", "gateway")["value"] > energy)
    assert host.get("/api/v1/outstations?problems=true") == [] and "WARN" not in host.log()
