#!/usr/bin/env python3
"""Plays the PLC of plc.yaml: starts the pump when a master asks, unless the tank is empty.

Usage: plc.py [http://127.0.0.1:9620]
"""

import json
import os
import sys
from collections.abc import Iterator
from http.client import HTTPResponse
from typing import Any
from urllib.error import HTTPError
from urllib.request import Request, urlopen

URL = (sys.argv[1] if len(sys.argv) > 1 else "http://127.0.0.1:9620") + "/api/v1/outstations/plc"
HEADERS = {"Content-Type": "application/json", "Authorization": f"Bearer {os.environ.get('DNP3_HOST_TOKEN', '')}"}


def call(path: str, body: object = None) -> HTTPResponse:
    data = None if body is None else json.dumps(body).encode()
    response: HTTPResponse = urlopen(Request(f"{URL}/{path}", data, HEADERS))
    return response


def events() -> Iterator[tuple[str, dict[str, Any]]]:
    name = ""
    for line in call("stream?approve=true"):
        field, _, value = line.decode().strip().partition(": ")
        if field == "event":
            name = value
        elif field == "data":
            yield name, json.loads(value)


def main() -> None:
    values: dict[str, Any] = {}
    for name, event in events():
        if name in ("ready", "lagged"):
            values = {point["name"]: point["value"] for point in json.load(call("points"))}
            print("ready", flush=True)
        elif name == "point":
            values[event["name"]] = event["value"]
        elif name == "approval":
            runs_dry = event["command"]["operation"] == "latch_on" and values["tank_empty"]
            try:
                call(f"approvals/{event['id']}", {"status": "blocked" if runs_dry else "success"})
            except HTTPError as error:
                print(f"too late: {error}", file=sys.stderr)
        # Act on the control itself, not on the approval: a select is approved too, and may never be operated.
        elif name == "control" and event["status"] == "success":
            call("points", [{"name": "pump_running", "value": event["command"]["operation"] == "latch_on"}])


if __name__ == "__main__":
    main()
