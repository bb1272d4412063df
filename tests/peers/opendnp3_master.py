"""The opendnp3 master."""

import queue
from collections import namedtuple

import opendnp3 as dnp3

from peers.host import until

QUIET = dnp3.LogLevels(0)
RETRY = dnp3.ChannelRetry(dnp3.TimeDuration.Milliseconds(100), dnp3.TimeDuration.Milliseconds(200))
#: The master's clock, which stands still.
MASTER_TIME = 1_600_000_000_000
Reading = namedtuple("Reading", "type index value flags time")


def endpoint(port):
    return dnp3.IPEndpoint("127.0.0.1", port)


def open_channel(manager, wire, *place):
    head = (wire, QUIET, RETRY)
    match wire, place:
        case "tcp", [port]:
            return manager.AddTCPClient(*head, [endpoint(port)], "127.0.0.1", None)
        case "tls", [port, *files]:
            return manager.AddTLSClient(*head, [endpoint(port)], "127.0.0.1", dnp3.TLSConfig(*files), None)
        case "tcp_server", [port]:
            return manager.AddTCPServer(wire, QUIET, dnp3.ServerAcceptMode.CloseExisting, endpoint(port), None)
        case "tls_server", [port, *files]:
            accept = dnp3.ServerAcceptMode.CloseExisting
            return manager.AddTLSServer(wire, QUIET, accept, endpoint(port), dnp3.TLSConfig(*files), None)
        case "udp", [local, remote]:
            return manager.AddUDPChannel(*head, endpoint(int(local)), endpoint(int(remote)), None)
        case "serial", [path]:
            settings = dnp3.SerialSettings()
            settings.deviceName = path
            return manager.AddSerial(*head, settings, None)


def crob(operation, trip_close="NUL"):
    return dnp3.ControlRelayOutputBlock(
        getattr(dnp3.OperationType, operation), getattr(dnp3.TripCloseCode, trip_close), False, 1, 100, 0
    )


class Handler(dnp3.ISOEHandler):
    def __init__(self):
        super().__init__()
        self.latest, self.events, self.commands = {}, [], []

    def Process(self, info, values):
        for item in values:
            point = item.value
            if hasattr(point, "flags"):
                reading = Reading(type(point).__name__, item.index, point.value, point.flags.value, point.time.value)
                self.latest[reading[:2]] = reading
                if info.isEventVariation:
                    self.events.append(reading)
            elif hasattr(point, "status"):
                self.commands.append((item.index, point.value, point.status.name, point.time.value))


class Application(dnp3.IMasterApplication):
    def __init__(self):
        super().__init__()
        self.tasks = []

    def Now(self):
        return dnp3.UTCTimestamp(MASTER_TIME)

    def OnTaskComplete(self, info):
        self.tasks.append((info.type.name, info.result.name))


class Master:
    def __init__(self, *wire, address=1, outstation=10, time_sync="None", timeout_ms=5000):
        self.manager, self.handler, self.application = dnp3.DNP3Manager(1), Handler(), Application()
        self.events, self.tasks = self.handler.events, self.application.tasks
        config = dnp3.MasterStackConfig()
        config.link.LocalAddr, config.link.RemoteAddr = address, outstation
        config.master.timeSyncMode = getattr(dnp3.TimeSyncMode, time_sync)
        config.master.responseTimeout = dnp3.TimeDuration.Milliseconds(timeout_ms)
        config.master.taskRetryPeriod = dnp3.TimeDuration.Milliseconds(200)
        self.channel = open_channel(self.manager, *wire)
        self.master = self.channel.AddMaster("master", self.handler, self.application, config)
        self.master.Enable()

    def completed(self, task, times=1):
        until(lambda: self.tasks.count((task, "SUCCESS")) >= times)
        return self

    def started(self):
        return self.completed("STARTUP_INTEGRITY_POLL")

    def scan(self, classes=None):
        done = self.tasks.count(("USER_TASK", "SUCCESS"))
        self.master.ScanClasses(classes or dnp3.ClassField.AllClasses(), self.handler)
        return self.completed("USER_TASK", done + 1)

    def __getitem__(self, point):
        return self.handler.latest[point]

    def operate(self, command, index, select=False):
        """The name of the status that the outstation gave."""
        results = queue.Queue()
        send = self.master.SelectAndOperate if select else self.master.DirectOperate
        send(
            command,
            index,
            lambda result: results.put((result.summary.name, [point.status.name for point in result.to_list()])),
        )
        summary, [status] = results.get(timeout=20)
        assert summary == "SUCCESS"
        return status

    def close(self):
        self.manager.Shutdown()
