"""The manual, held against the product."""

import json
import re
import shutil

import pytest
import yaml

from peers.host import ROOT, cli, free_port, simple, until

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(language):
    found = [
        (page.name, block)
        for page in PAGES
        for block in re.findall(rf"```{language}\n(.*?)```", page.read_text(), re.S)
    ]
    return [pytest.param(block, id=name) for name, block in found]


def quoted(page):
    """Every word that a page has in backticks."""
    return set(re.findall(r"\w+", " ".join(re.findall(r"`([^`\n]+)`", (ROOT / "docs" / page).read_text()))))


@pytest.mark.parametrize("example", blocks("yaml"))
def test_every_configuration_example_is_valid(example, pki, tmp_path):
    shutil.copytree(ROOT / "configs/examples", tmp_path, dirs_exist_ok=True)
    if not yaml.safe_load(example).keys() & {"outstations", "routes"}:
        example += "outstations: [{ name: a, address: 10, channel: scada, masters: [{ address: 1 }] }]"
    (tmp_path / "host.yaml").write_text(example)
    result = cli("check", tmp_path / "host.yaml")
    assert (result.returncode, result.stderr) == (0, "")


@pytest.mark.parametrize("example", blocks("csv"))
def test_every_csv_example_is_valid(example, tmp_path):
    (tmp_path / "example.csv").write_text(example)
    devices = [
        {"name": "meter", "modbus": "tcp://127.0.0.1"},
        {"name": "relay", "dnp3": "tcp://127.0.0.1", "address": 1},
    ]
    config = (
        simple(host={"sources": [{"name": "a", "replay": "example.csv"}]})
        if example.startswith("time")
        else simple(host={"sources": devices}, points="example.csv")
    )
    (tmp_path / "host.yaml").write_text(yaml.safe_dump(config))
    result = cli("check", tmp_path / "host.yaml")
    assert (result.returncode, result.stderr) == (0, "")


def test_every_key_is_in_the_reference():
    def keys(schema):
        children = schema.values() if isinstance(schema, dict) else schema if isinstance(schema, list) else []
        own = set(schema.get("properties", [])) if isinstance(schema, dict) else set()
        return own.union(*map(keys, children))

    known = keys(json.loads(cli("schema").stdout))
    assert "deadband" in known and known - quoted("configuration.md") == set()


def test_the_reference_has_exactly_the_metrics_that_are_served(start):
    sources = [{"name": "s", "modbus": f"tcp://127.0.0.1:{free_port()}"}]
    points = {"counters": [{"index": 0, "from": {"source": "s", "input": 0}}]}
    host = start(simple(host={"sources": sources}, points=points, faults={}))
    until(lambda: "dnp3_faults_total" in host.get("/metrics"))
    served = set(re.findall(r"# TYPE (dnp3_\w+)", host.get("/metrics")))
    assert served == {word for word in quoted("metrics.md") if word.startswith("dnp3_")}


def test_every_flag_is_in_the_reference():
    flags = {
        flag
        for command in ["run", "poll", "operate", "profile"]
        for flag in re.findall(r"^ +(?:-\w, )?(--[\w-]+)", cli(command, "--help").stdout, re.M)
    }
    assert "--follow" in flags and [flag for flag in flags if flag not in (ROOT / "docs/commands.md").read_text()] == []


def test_the_architecture_lists_the_source_tree():
    listed = set(re.findall(r"`src/([\w.]+)`", (ROOT / "docs/architecture.md").read_text()))
    assert listed == {path.name for path in (ROOT / "src").iterdir()} - {"lib.rs", "main.rs"}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_every_link_leads_somewhere(page):
    for path, anchor in re.findall(r"\]\(([^)#:]*)#?([^):]*)\)", page.read_text()):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            assert anchor in [
                heading.lower().replace(" ", "-") for heading in re.findall(r"^#+ (.*)", target.read_text(), re.M)
            ]
