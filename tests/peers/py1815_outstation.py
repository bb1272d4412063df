"""py1815's outstation. It leaves the values to its user, and has no events for running counters."""

import asyncio
import sys

from py1815 import control, objects
from py1815.application import object_header
from py1815.events import EventBuffers, EventClass
from py1815.server import OutstationServer
from py1815.session import Session, UnknownObject

from peers.devices import say
from peers.stacks import POINTS, decide, obey

FROZEN_AT = 1_500_000_000_000


class Points:
    def __init__(self):
        self.values = {kind: list(points) for kind, points in POINTS.items()}
        self.events = EventBuffers()

    def read(self, headers):
        blocks = self.blocks()
        if any(header.group not in blocks for header in headers):
            raise UnknownObject
        return b"".join(blocks[header.group] for header in headers)

    def blocks(self):
        """The static objects, by the group that asks for them."""

        def each(kind, make):
            return [make(value, flags) for value, flags in self.values[kind]]

        switches = each("binary_output", lambda on, flags: control.encode_binary_output_status(state=on, flags=flags))
        levels = each("analog_output", lambda level, flags: control.encode_analog_output_status(level, flags=flags))
        frozen = [(point, FROZEN_AT) for point in each("frozen_counter", objects.CounterPoint)]
        blocks = {
            1: objects.binary_range(0, each("binary_input", objects.BinaryPoint)),
            10: object_header(10, 2, start=0, stop=len(switches) - 1) + b"".join(switches),
            20: objects.counter_range(0, each("counter", objects.CounterPoint)),
            21: objects.frozen_counter_range(0, frozen),
            30: objects.analog_range(0, each("analog_input", objects.AnalogPoint)),
            40: object_header(40, 1, start=0, stop=len(levels) - 1) + b"".join(levels),
        }
        return blocks | {60: b"".join(blocks.values())}

    def change(self, kind, index, value, flags, time):
        record, point = {
            "binary_input": (self.events.record_binary, objects.BinaryPoint),
            "analog_input": (self.events.record_analog, objects.AnalogPoint),
            "frozen_counter": (self.events.record_frozen_counter, objects.CounterPoint),
        }[kind]
        self.values[kind][index] = (value, flags)
        record(index, point(value, flags), event_class=EventClass.CLASS_1, timestamp_ms=time)


class Commands:
    def operate(self, controls):
        return [self.status(each.function.name.lower(), each.index, each.command) for each in controls]

    select = operate

    def status(self, step, index, command):
        if isinstance(command, control.AnalogOutput):
            what = command.value
        else:
            what = [command.control_code, command.count, command.on_time_ms, command.off_time_ms]
        return control.CommandStatus(decide(step, index, what))


async def serve(port):
    points, times = Points(), []
    session = Session(
        points,
        control_provider=Commands(),
        events=points.events,
        outstation_address=10,
        time_sink=times.append,
        need_time=True,
        unsolicited=True,
    )
    server = OutstationServer(session, bind=f"127.0.0.1:{port}")

    def change(changes):
        for each in changes:
            points.change(*each)
        server.notify()

    def state():
        say(
            {
                "events": points.events.total,
                "restart": session.restart_indication,
                "need_time": session.need_time,
                "times": times,
                "unsolicited": sorted(session.unsolicited_classes),
            }
        )

    await server.start()
    await obey(change=change, state=state, restart=session.restart)


if __name__ == "__main__":
    asyncio.run(serve(int(sys.argv[1])))
