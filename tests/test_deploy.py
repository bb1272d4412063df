"""The manifests and the image."""

import os
import re
import subprocess

import pytest
import yaml

from peers.host import BINARY, ROOT, cli, free_port, simple, until
from peers.wire import CLASS_0, Master

KUBERNETES = ROOT / "deploy/kubernetes"


def render(path):
    text = subprocess.run(["kubectl", "kustomize", path], capture_output=True, text=True, check=True).stdout
    return text, {(each["kind"], each["metadata"]["name"]): each for each in yaml.safe_load_all(text)}


def mount(folder, objects):
    """Lays out the ConfigMap and the Secret as the pod sees them."""
    (folder / "token").write_text("a-test-token")
    (folder / "host.yaml").write_text(objects["ConfigMap", "dnp3-host"]["data"]["host.yaml"])
    return folder / "host.yaml"


@pytest.mark.parametrize(
    "path", [KUBERNETES / "base", *sorted(KUBERNETES.glob("overlays/*"))], ids=lambda path: path.name
)
def test_each_overlay_renders_validates_and_holds_a_valid_configuration(path, tmp_path):
    text, objects = render(path)
    (tmp_path / "all.yaml").write_text(text)
    result = subprocess.run(["kubernetes-validate", "--strict", tmp_path / "all.yaml"], capture_output=True, text=True)
    built_in = [each for each in objects.values() if "coreos" not in each["apiVersion"]]
    assert result.returncode == 0 and result.stdout.count("INFO") == len(built_in), result.stdout
    checked = cli("check", mount(tmp_path, objects))
    assert (checked.returncode, checked.stderr) == (0, "")
    replicas = objects["StatefulSet", "dnp3-host"]["spec"]["replicas"]
    assert replicas == yaml.safe_load((tmp_path / "host.yaml").read_text()).get("shards", 1)


def test_each_shards_service_leads_to_the_port_that_its_pod_serves(start, own, tmp_path):
    _, objects = render(KUBERNETES / "overlays/shards")
    text = mount(tmp_path, objects).read_text()
    ports = {channel["name"]: int(channel["listen"].rsplit(":")[-1]) for channel in yaml.safe_load(text)["channels"]}
    served = []
    for pod in [f"dnp3-host-{n}" for n in range(3)]:
        host = start(
            re.sub(r"0\.0\.0\.0:\d+", "127.0.0.1:0", text),
            "--state-dir",
            tmp_path / pod,
            token="a-test-token",
            env={"DNP3_HOST_SHARD": pod},
        )
        service = objects["Service", pod]["spec"]
        assert list(service["selector"].values()) == [pod]
        assert [port["targetPort"] for port in service["ports"]] == [ports[name] for name in host.ports]
        assert own(Master.connect(host.port)).ask(CLASS_0)
        served += [entry["name"] for entry in host.get("/api/v1/outstations")]
    assert len(served) == len(set(served)) == 300


def test_the_operator_has_the_same_alerts():
    _, objects = render(KUBERNETES / "overlays/prometheus-operator")
    assert objects["PrometheusRule", "dnp3-host"]["spec"] == yaml.safe_load(
        (ROOT / "deploy/prometheus/alerts.yaml").read_text()
    )


def test_every_file_that_compose_mounts_exists():
    folder = ROOT / "deploy/compose"
    services = yaml.safe_load((folder / "compose.yaml").read_text())["services"].values()
    mounts = [volume.split(":")[0] for service in services for volume in service["volumes"] if volume.startswith(".")]
    assert len(mounts) == 5 and all((folder / path).exists() for path in mounts)


def test_the_dockerfile_passes_hadolint():
    assert subprocess.run(["hadolint", ROOT / "deploy/Dockerfile"]).returncode == 0


def test_the_runtime_stage_answers_a_poll_as_a_user_who_is_not_root(own, tmp_path):
    def buildah(*arguments):
        return [
            "buildah",
            "--storage-driver=vfs",
            f"--root={tmp_path}/storage",
            f"--runroot={tmp_path}/run",
            *map(str, arguments),
        ]

    # The build stage needs a base image, so a folder with what it would make stands in for it.
    subprocess.run([ROOT / "deploy/make-root", BINARY, tmp_path / "build/image"], check=True)
    dockerfile = (ROOT / "deploy/Dockerfile").read_text()
    (tmp_path / "build/Dockerfile").write_text(
        "FROM scratch AS build\nCOPY image /image\n" + dockerfile[dockerfile.index("FROM scratch") :]
    )
    subprocess.run(buildah("bud", "--isolation=chroot", "--pull-never", "-t", "host", tmp_path / "build"), check=True)
    container = subprocess.check_output(buildah("from", "--pull-never", "host"), text=True).strip()

    port = free_port()
    config = simple(
        {"listen": f"tcp://127.0.0.1:{port}"}, {"http": {"listen": "127.0.0.1:0"}, "state_dir": "/var/lib/dnp3-host"}
    )
    (tmp_path / "host.yaml").write_text(yaml.safe_dump(config))
    subprocess.run(buildah("copy", container, tmp_path / "host.yaml", "/etc/dnp3-host/host.yaml"), check=True)
    command = buildah("run", "--isolation=chroot", container, "dnp3-host", "run", "/etc/dnp3-host/host.yaml")
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as running:
        assert "is serving" in running.stdout.readline()
        pid = running.pid
        while children := subprocess.getoutput(f"cat /proc/{pid}/task/*/children").split():
            pid = int(children[0])
        try:
            assert os.stat(f"/proc/{pid}").st_uid != 0
            assert "230.5" in until(lambda: cli("poll", f"tcp://127.0.0.1:{port}").stdout)
        finally:
            os.kill(pid, 15)
