"""The command line."""

import json
import signal
import socket
import subprocess
import threading

import jsonschema
import pytest
import yaml

from peers.host import BINARY, ROOT, cli, free_port, simple
from peers.wire import Master, frame


def test_a_wrong_configuration_starts_nothing_and_both_commands_say_why(tmp_path):
    (tmp_path / "host.yaml").write_text(
        "state_dir: state\nchanels: []\noutstations:\n  - { name: a, address: 70000 }\n"
    )
    check, run = (cli(command, "host.yaml", cwd=tmp_path) for command in ["check", "run"])
    assert (check.returncode, run.returncode, check.stdout, run.stdout, run.stderr) == (1, 1, "", "", check.stderr)
    assert check.stderr.startswith("error: host.yaml:2: chanels: unknown key; did you mean `channels`?\n")
    assert check.stderr.count("error: host.yaml:4: outstations[0].") == 2 and not (tmp_path / "state").exists()


def test_a_taken_port_names_its_channel(own, tmp_path):
    port = own(socket.create_server(("127.0.0.1", 0))).getsockname()[1]
    (tmp_path / "host.yaml").write_text(yaml.safe_dump(simple({"listen": f"tcp://127.0.0.1:{port}"})))
    result = cli("run", tmp_path / "host.yaml", "--http", "127.0.0.1:0")
    assert result.returncode == 1 and f'channel "c" cannot listen on tcp://127.0.0.1:{port}' in result.stderr


def test_the_command_in_the_banner_works_and_an_interrupt_stops_the_host(start):
    host = start(simple(address=77, masters=[{"address": 5}]))
    suggestion = host.process.stdout.readline().removeprefix("Try: ").split()
    assert "230.5" in subprocess.run(suggestion, capture_output=True, text=True, check=True).stdout
    host.process.send_signal(signal.SIGINT)
    assert host.process.wait(5) == 0


def test_a_plain_poll_takes_no_events_and_follow_takes_them_all(start):
    host = start(simple())
    url = f"tcp://127.0.0.1:{host.port}"
    host.set("volts", 0.1, time="2024-05-01T10:00:00.020Z")
    assert [entry["value"] for entry in json.loads(cli("poll", url, "--json").stdout)] == [
        False,
        "off",
        0,
        0.1,
        False,
        0,
    ]
    with subprocess.Popen(
        [BINARY, "poll", url, "--follow", "--json", "--interval=20ms"], stdout=subprocess.PIPE
    ) as follow:
        try:
            events = (entry for entry in map(json.loads, follow.stdout) if entry["event"])
            assert next(events) == {
                "type": "analog_input",
                "index": 0,
                "value": 0.1,
                "flags": ["online"],
                "time": "2024-05-01T10:00:00.020Z",
                "variation": "g32v7",
                "event": True,
            }
            host.set("count", 9)
            assert next(events)["value"] == 9
        finally:
            follow.kill()


def test_poll_says_what_went_wrong(start):
    silent = cli("poll", f"127.0.0.1:{start(simple()).port}", "--outstation", "11", "--timeout", "200ms")
    assert silent.returncode == 1 and "check --outstation and --master" in silent.stderr
    assert "refused" in cli("poll", f"tcp://127.0.0.1:{free_port()}").stderr


def test_operate_sends_each_kind_once_and_exits_with_the_status(start):
    host = start(simple())
    for arguments, code in [
        ("0 latch_on", 0),
        ("0 latch_on", 0),
        ("0 trip --select", 0),
        ("0 pulse_on --count 2 --on-time 1s --off-time 5ms", 0),
        ("0 -7 --variation g41v2", 0),
        ("0 0.5", 0),
        ("0 1001", 112),
        ("4 close", 104),
        ("4 close --select", 104),
        ("0 open", 1),
        ("0 0.5 --variation g41v1", 1),
    ]:
        assert cli("operate", f"127.0.0.1:{host.port}", *arguments.split()).returncode == code, arguments
    commands = [entry["command"] for entry in host.get("controls")]
    assert [command.get("code", command.get("value")) for command in commands] == [3, 3, 0x81, 1, -7, 0.5, 1001, 0x41]
    assert (commands[3]["count"], commands[3]["on_ms"], commands[3]["off_ms"]) == (2, 1000, 5)


def test_an_unanswered_control_is_reported_as_unknown_and_not_sent_again(own):
    server, requests = own(socket.create_server(("127.0.0.1", 0))), []

    def outstation():
        peer = Master(own(server.accept()[0]))
        peer.stream.sendall(frame(0x44, 1, 10, bytes([0xC0, peer.receive()[0], 0x81, 0, 0])))
        with pytest.raises(ConnectionError):
            while True:
                requests.append(peer.receive()[1])

    thread = threading.Thread(target=outstation)
    thread.start()
    result = cli("operate", f"127.0.0.1:{server.getsockname()[1]}", "0", "trip", "--timeout", "1s")
    thread.join()
    assert (result.returncode, requests) == (100, [5]) and "not known" in result.stdout


def test_decode_explains_each_layer_and_says_where_a_frame_is_wrong():
    good = "05 64 0B C4 04 00 03 00 E4 2B E5 C0 01 02 00 06 98 5C"
    assert cli("decode", input=good).stdout.splitlines()[1:] == [
        "  link: master 3 -> 4, unconfirmed data (control 0xC4)",
        "  transport: only segment, sequence 37",
        "  application: read, sequence 0, only fragment",
        "    g2v0 binary input event, any variation; qualifier 0x06, all",
    ]
    for bad, words in [
        (good.replace("5C", "5D"), "at offset 16, is 98 5D and should be 98 5C"),
        (good.replace("2B", "2C"), "the CRC of the header"),
        (good[:-6], "needs 18 octets"),
        (
            frame(0xC4, 4, 3, bytes.fromhex("c0 c0 01 0102 00 05 02")).hex(),
            "at octet 2 of the fragment: the range starts at 5",
        ),
    ]:
        result = cli("decode", *bad.split())
        assert result.returncode == 1 and words in result.stdout


def test_the_schema_takes_the_shipped_configurations_and_refuses_a_wrong_one():
    validator = jsonschema.Draft7Validator(json.loads(cli("schema").stdout))
    validator.check_schema(validator.schema)
    for path in (ROOT / "configs").rglob("*.yaml"):
        content = yaml.safe_load(path.read_text())
        validator.validate({"profiles": {"p": content}} if path.parent.name == "profiles" else content)
    for wrong in [simple(adress=1), simple(link={"confirm": "often"}), simple(points={"counters": [{"indx": 0}]})]:
        assert not validator.is_valid(wrong)


@pytest.mark.parametrize("shell", ["bash", "zsh", "fish"])
def test_completions(shell):
    assert all(word in cli("completions", shell).stdout for word in ["operate", "outstation", "shard"])
