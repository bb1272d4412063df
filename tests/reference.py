"""Checks against public reference data that the repository does not hold.

Usage: reference.py FOLDER, where FOLDER has captures/*.pcap and level2/INDEX.txt. Both come from the opendnp3
project's published conformance run: dnp3/dnp3.github.io, `conformance/`. Without them, nothing is checked.

The captured outstation had other points than the one here, so the objects in its responses are not compared.
"""

import re
import struct
import subprocess
import sys
import tempfile
from pathlib import Path

from peers import tshark
from peers.host import ROOT, Host, cli, simple
from peers.wire import Master, frame

NO_RESPONSE = {0, 6, 8, 10, 12, 33}


def frames(capture):
    command = ["tshark", "-r", capture, "-Y", "dnp3", "-T", "fields", "-e", "tcp.payload", "-e", "udp.payload"]
    stream = bytes.fromhex(subprocess.run(command, capture_output=True, text=True, check=True).stdout)
    while stream:
        length = 5 + stream[2] + 2 * -(-(stream[2] - 5) // 16)
        yield stream[:length]
        stream = stream[length:]


def replay(folder, requests):
    """Sends each request, checks the header of its one response or that none comes, and returns the frames."""
    outstation, address = struct.unpack("<HH", requests[0][4:8])
    config = simple(
        address=outstation,
        masters=[{"address": address}],
        unsolicited={"mode": "enabled", "null_response": False},
        restart={"cold_delay": "0s"},
    )
    host = Host(folder, config)
    try:
        master = Master.connect(host.port, address, outstation)
        for request in requests:
            master.stream.sendall(request)
            if len(request) > 10 and request[12] not in NO_RESPONSE:
                response = master.receive()
                assert (response[0] & 0xDF, response[1]) == (0xC0 | request[11] & 15, 0x81), (
                    request.hex(),
                    response.hex(),
                )
            elif len(request) == 10 and request[3] & 0x40:
                assert master.frame()[0] in (0x00, 0x0B)
            # Nothing more came if the next thing is the answer to this.
            master.stream.sendall(frame(0xC9, outstation, address))
            assert master.frame() == (0x0B, b""), request.hex()
        return master.frames
    finally:
        host.close()


def check_captures(captures):
    decoded_frames = unsupported = replayed = 0
    for capture in captures:
        found = list(frames(capture))
        decoded = cli("decode", input=b"".join(found).hex())
        assert decoded.returncode == 0 and decoded.stdout.count("link: ") == len(found) > 0, (capture, decoded.stdout)
        requests = [each for each in found if each[3] & 0x80]
        if requests:
            with tempfile.TemporaryDirectory() as folder:
                tshark.decode_frames(Path(folder), replay(Path(folder), requests))
        decoded_frames += len(found)
        unsupported += decoded.stdout.count("unsupported object")
        replayed += len(requests)
    assert replayed > 0
    print(f"{decoded_frames} frames decoded, {unsupported} unsupported objects named")
    print(f"{replayed} frames from masters replayed; response headers checked, objects not compared")


def check_procedures(index):
    numbers = re.findall(r"^([\d.]+) (?:PASS|SKIP|----)", index.read_text(), re.M)
    tests = "".join(path.read_text() for path in (ROOT / "src/tests").rglob("*.rs"))
    missing = [number for number in numbers if not re.search(rf"\bp{number.replace('.', '_')}_[a-z]", tests)]
    assert numbers and not missing, f"procedures without a test: {missing}"
    print(f"{len(numbers)} Level 2 procedures each have a test")


def main(folder):
    captures = folder / "captures"
    index = folder / "level2/INDEX.txt"
    # A folder with only half of the data is a mistake, and fails below.
    if not captures.exists() and not index.exists():
        print(f"no reference data in {folder}; skipping the reference checks (see docs/testing.md)")
        return
    check_captures(sorted(captures.glob("*.pcap")))
    check_procedures(index)


if __name__ == "__main__":
    main(Path(sys.argv[1]))
