"""Field devices, each a process of its own so that a test can stop, hang and restart it.

A device takes commands as lines of JSON, and prints a line of JSON for each control that reaches it.
"""

import asyncio
import json
import os
import queue
import signal
import subprocess
import sys
import threading
from pathlib import Path


class Device:
    def __init__(self, *arguments):
        self.command = [sys.executable, "-m", "peers.devices", *map(str, arguments)]
        self.start()

    def start(self):
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
        self.process = subprocess.Popen(self.command, cwd=Path(__file__).parents[1], **pipes)
        self.controls = queue.Queue()
        threading.Thread(target=self.listen, args=(self.process.stdout, self.controls), daemon=True).start()
        assert self.controls.get(timeout=30) == "ready"

    @staticmethod
    def listen(output, controls):
        for line in output:
            controls.put(json.loads(line))

    def update(self, *fields):
        print(json.dumps(fields), file=self.process.stdin, flush=True)

    def received(self, count):
        """Exactly this many controls, and no more."""
        controls = [self.controls.get(timeout=10) for _ in range(count)]
        assert self.controls.empty()
        return controls

    def hang(self):
        self.process.send_signal(signal.SIGSTOP)
        # Its other threads run on, and may answer, until the stop has reached them all.
        os.waitpid(self.process.pid, os.WUNTRACED)

    def resume(self):
        self.process.send_signal(signal.SIGCONT)

    def close(self):
        self.process.kill()
        self.process.wait()


def say(value):
    print(json.dumps(value), flush=True)


async def modbus(wire, place):
    """Units 1 and 2. Holding registers 102 and 103 do not exist, and register 201 refuses writes."""
    from pymodbus.constants import ExcCodes
    from pymodbus.server import ModbusSerialServer, ModbusTcpServer
    from pymodbus.simulator import DataType, SimData, SimDevice

    async def action(function, _start, address, _count, _registers, written):
        if written:
            say([function, address, [int(word) for word in written]])
        return ExcCodes.ILLEGAL_VALUE if written and address == 201 else None

    def unit(number):
        def words(address, *values):
            return SimData(address, values=list(values), datatype=DataType.REGISTERS)

        def bits(*values):
            return [SimData(0, values=[*values] + [False] * (16 - len(values)), datatype=DataType.BITS)]

        holding = [
            SimData(100, values=229.5 + number, datatype=DataType.FLOAT32),
            words(104, 0xFFFE, 0x5678, 0x1234, 0b100),
            words(200, 0, 0),
        ]
        inputs = [
            SimData(0, values=-2.25, datatype=DataType.FLOAT64),
            SimData(4, values=2**40, datatype=DataType.UINT64),
        ]
        return SimDevice(number, (bits(), bits(False, True), holding, inputs), action=action)

    units = [unit(1), unit(2)]
    if wire == "tcp":
        server = ModbusTcpServer(units, address=("127.0.0.1", int(place)))
    else:
        server = ModbusSerialServer(units, port=place, baudrate=19200, ignore_missing_devices=True)
    await server.serve_forever(background=True)
    say("ready")
    await asyncio.to_thread(sys.stdin.read)


def outstation(wire, *place):
    """opendnp3 at address 10, with four points of each type. Output 1 is blocked."""
    import opendnp3 as dnp3

    from peers.opendnp3_master import open_channel

    class Commands(dnp3.ICommandHandler):
        def Select(self, command, index):
            return self.decide("select", command, index)

        def Operate(self, command, index, *_):
            return self.decide("operate", command, index)

        def decide(self, step, command, index):
            say([step, index, command.value if hasattr(command, "value") else command.opType.name])
            return dnp3.CommandStatus.BLOCKED if index == 1 else dnp3.CommandStatus.SUCCESS

    config = dnp3.OutstationStackConfig(dnp3.DatabaseConfig(4))
    config.link.LocalAddr, config.link.RemoteAddr = 10, 1
    config.outstation.params.allowUnsolicited = True
    config.outstation.eventBufferConfig = dnp3.EventBufferConfig.AllTypes(1000)
    manager, commands, application = dnp3.DNP3Manager(1), Commands(), dnp3.IOutstationApplication()
    channel = open_channel(manager, wire, *(int(part) if part.isdigit() else part for part in place))
    device = channel.AddOutstation("device", commands, application, config)

    def update(kind, index, value, flags=1):
        builder = dnp3.UpdateBuilder()
        builder.Update(getattr(dnp3, kind)(value, dnp3.Flags(flags)), index)
        device.Apply(builder.Build())

    for index in range(4):
        update("Binary", index, index == 1)
        update("Analog", index, 100 + index)
        update("Counter", index, 0)
    device.Enable()
    say("ready")
    for line in sys.stdin:
        update(*json.loads(line))
    manager.Shutdown()


if __name__ == "__main__":
    if sys.argv[1] == "modbus":
        asyncio.run(modbus(*sys.argv[2:]))
    else:
        outstation(*sys.argv[2:])
