"""Standard outstations in opendnp3, each on its own port. Usage: opendnp3_server.py PORT COUNT. Ends with its input."""

import os
import sys

import opendnp3 as dnp3


def main(port: int, count: int) -> None:
    database = dnp3.DatabaseConfig(100)
    database.double_binary = database.frozen_counter = database.octet_string = database.time_and_interval = {}
    database.binary_output_status = database.analog_output_status = {}
    config = dnp3.OutstationStackConfig(database)
    config.link.LocalAddr, config.link.RemoteAddr = 1, 1000
    config.outstation.eventBufferConfig = dnp3.EventBufferConfig(
        maxBinaryEvents=100, maxAnalogEvents=100, maxCounterEvents=100
    )

    builder = dnp3.UpdateBuilder()
    for index in range(100):
        for kind in (dnp3.Binary, dnp3.Analog, dnp3.Counter):
            builder.Update(kind(False, dnp3.Flags(1)), index, dnp3.EventMode.Suppress)
    online = builder.Build()

    manager, commands, application = dnp3.DNP3Manager(1), dnp3.ICommandHandler(), dnp3.IOutstationApplication()
    for n in range(count):
        endpoint = dnp3.IPEndpoint("127.0.0.1", port + n)
        channel = manager.AddTCPServer(f"c{n}", dnp3.LogLevels(0), dnp3.ServerAcceptMode.CloseExisting, endpoint, None)
        outstation = channel.AddOutstation(f"o{n}", commands, application, config)
        outstation.Apply(online)
        outstation.Enable()
    print("ready", flush=True)
    sys.stdin.read()
    os._exit(0)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
