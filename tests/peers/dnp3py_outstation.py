"""dnp3py's outstation. Its TCP server sends no unsolicited responses."""

import asyncio
import sys

from dnp3.core import flags as quality
from dnp3.core.enums import CommandStatus
from dnp3.core.timestamp import DNP3Timestamp
from dnp3.database import Database
from dnp3.outstation import CommandResult, DefaultCommandHandler, Outstation, OutstationConfig, OutstationTcpRunner

from peers.devices import say
from peers.stacks import POINTS, decide, obey

QUALITIES = {"binary": quality.BinaryQuality, "analog": quality.AnalogQuality}


def quality_of(kind, flags):
    return QUALITIES.get(kind.split("_")[0], quality.CounterQuality)(flags)


def result(step, index, what):
    return CommandResult(CommandStatus(decide(step, index, what)))


class Commands(DefaultCommandHandler):
    def select_binary_output(self, index, code, count, on_time, off_time):
        return result("select", index, [int(code), count, on_time, off_time])

    def operate_binary_output(self, index, code, count, on_time, off_time, select_sequence):
        return result("operate", index, [int(code), count, on_time, off_time])

    def direct_operate_binary_output(self, index, code, count, on_time, off_time):
        return result("direct_operate", index, [int(code), count, on_time, off_time])

    def select_analog_output(self, index, value):
        return result("select", index, value)

    def operate_analog_output(self, index, value, select_sequence):
        return result("operate", index, value)

    def direct_operate_analog_output(self, index, value):
        return result("direct_operate", index, value)


async def serve(port):
    database, times = Database(), []
    for kind, points in POINTS.items():
        for index, (value, flags) in enumerate(points):
            getattr(database, f"add_{kind}")(index, value=value, quality=quality_of(kind, flags))
    outstation = Outstation(
        OutstationConfig(address=10, master_address=1),
        database,
        Commands(),
        time_handler=lambda time: times.append(time.milliseconds),
    )

    def change(changes):
        for kind, index, value, flags, time in changes:
            getattr(database, f"update_{kind}")(index, value, quality_of(kind, flags), DNP3Timestamp(time))

    def state():
        buffer = database.event_buffer
        say(
            {
                "events": buffer.class1.count + buffer.class2.count + buffer.class3.count,
                "restart": quality.IIN.DEVICE_RESTART in outstation.iin,
                "need_time": quality.IIN.NEED_TIME in outstation.iin,
                "times": times,
            }
        )

    runner = OutstationTcpRunner(outstation, "127.0.0.1", port)
    running = asyncio.create_task(runner.run())
    while not runner.is_running:
        assert not running.done(), running.exception()
        await asyncio.sleep(0.01)
    await obey(change=change, state=state)


if __name__ == "__main__":
    asyncio.run(serve(int(sys.argv[1])))
