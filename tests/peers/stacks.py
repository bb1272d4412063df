"""What the outstations of dnp3py and py1815 share. Each is at address 10, for master 1."""

import asyncio
import json
import sys

from peers.devices import Device, say

#: The values and flags at the start, by index. Neither stack has double-bit inputs.
POINTS = {
    "binary_input": [(False, 0x01), (True, 0x01), (True, 0x21)],
    "analog_input": [(100, 0x01), (-70000, 0x01), (7, 0x41)],
    "counter": [(5, 0x01), (4_000_000_000, 0x01), (9, 0x11)],
    "frozen_counter": [(4, 0x01), (3_000_000_000, 0x01), (8, 0x09)],
    "binary_output": [(True, 0x01), (False, 0x01), (False, 0x09)],
    "analog_output": [(12, 0x01), (-13, 0x01), (14, 0x04)],
}
#: By index: success, blocked and local.
STATUSES = [0, 15, 7]


class Stack(Device):
    def __init__(self, name, port):
        self.command = [sys.executable, "-m", f"peers.{name}_outstation", str(port)]
        self.start()

    def state(self):
        """How many events it holds, whether it reports a restart or wants the time, and any time written."""
        self.update("state")
        return self.received(1)[0]


def decide(step, index, what):
    """Reports a control, and gives its status."""
    say([step, index, what])
    return STATUSES[index]


async def obey(**commands):
    """Runs each command between two requests, until the input ends."""
    say("ready")
    while line := await asyncio.to_thread(sys.stdin.readline):
        name, *arguments = json.loads(line)
        commands[name](*arguments)
