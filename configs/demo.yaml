# A small substation on loopback, with values that move, and a gateway that concentrates one bay.
#   dnp3-host poll tcp://127.0.0.1:20000 --outstation 10
#   dnp3-host poll tcp://127.0.0.1:20000 --outstation 40
# The page is at http://127.0.0.1:9620/.

channels:
  - { name: scada, listen: "tcp://127.0.0.1:20000" }
  # Each meter has a port of its own, because one of its outputs switches that port to Modbus.
  - { name: "meter{n}", count: 2, listen: "tcp://127.0.0.1:20001" }
  # The bay's own line, on which the gateway is the master.
  - { name: bay, listen: "tcp://127.0.0.1:20003" }

# What the gateway polls. Here they are bay_relay and bay_meter, below; on a site they are real devices.
sources:
  - { name: relay, dnp3: "tcp://127.0.0.1:20003", address: 41, master_address: 40 }
  # The meter has no events, so only an integrity poll brings its values.
  - { name: meter, dnp3: "tcp://127.0.0.1:20003", address: 42, master_address: 40, unsolicited: false, integrity: 2s }

outstations:
  - name: transformer
    address: 10
    channel: scada
    masters:
      - address: 1
      - { address: 2, read_only: true }
    unsolicited: { mode: enabled }
    # Keeping the latest value of each point means that a master which is away does not overflow.
    events: { analog_inputs: { keep: last }, counters: { keep: last } }
    points:
      binary_inputs:
        - { index: 0, name: fans_running, simulate: { toggle: { period: 20s } } }
        - { index: 1, name: buchholz_alarm, value: false }
      double_bit_inputs:
        - { index: 0, name: breaker_position, value: "on", follows: { output: 0, delay: 80ms } }
      analog_inputs:
        - { index: 0, name: voltage, unit: kV, deadband: 0.05, simulate: { sine: { mean: 15.2, amplitude: 0.2, period: 1m } } }
        - { index: 1, name: load, unit: MW, deadband: 0.1, simulate: { random_walk: { min: 10, max: 17, step: 0.2 } } }
        - { index: 2, name: oil_temperature, unit: °C, deadband: 0.5, simulate: { sine: { mean: 58, amplitude: 6, period: 10m } } }
        - { index: 3, name: tap_position, value: 9, follows: { output: 0, delay: 2s } }
      counters:
        - { index: 0, name: energy, unit: kWh, deadband: 20, simulate: { integrate: { analog_input: 1, factor: 0.277778 } } }
      binary_outputs:
        - { index: 0, name: breaker, value: true, model: [latch, trip_close] }
      analog_outputs:
        - { index: 0, name: tap_setpoint, value: 9, min: 1, max: 19 }

  - name: "feeder{n}"
    count: 3
    address: 21
    profile: izaz
    channel: scada
    masters: [{ address: 1 }]
    unsolicited: { mode: enabled }
    events: { analog_inputs: { keep: last }, counters: { keep: last } }
    simulation: { enabled: true }
    points:
      # A list replaces the profile's, here to give each signal a state to start from.
      binary_inputs:
        - { index: 0, name: breaker_closed, value: true, follows: { close: 0, trip: 1, delay: 60ms } }
        - { index: 1, name: disconnector_closed, value: true }
        - { index: 2, name: overcurrent_trip, value: false }
        - { index: 3, name: local_control, indicates: local, value: false }
        - { index: 4, name: relay_fault, indicates: trouble, value: false }

  - name: "meter{n}"
    count: 2
    address: 31
    profile: zmp8800
    channel: "meter{n}"
    masters: [{ address: 1 }]
    simulation: { enabled: true }

  - name: plc
    profile: cpm71x
    channel: scada
    events: { analog_inputs: { keep: last }, counters: { keep: last } }
    simulation: { enabled: true }

  # The concentrator: each point comes from a source, and a control of the breaker goes on to the relay.
  - name: gateway
    address: 40
    channel: scada
    masters: [{ address: 1 }]
    unsolicited: { mode: enabled }
    events: { analog_inputs: { keep: last }, counters: { keep: last } }
    points:
      binary_inputs:
        - { index: 0, name: overcurrent_trip, from: { source: relay } }
        - { index: 1, name: relay_answering, from: { source: relay, health: true } }
        - { index: 2, name: meter_answering, from: { source: meter, health: true } }
      double_bit_inputs:
        - { index: 0, name: breaker_position, from: { source: relay } }
      analog_inputs:
        # The relay sends tenths of an ampere.
        - { index: 0, name: current, unit: A, from: { source: relay, multiplier: 0.1 } }
        - { index: 1, name: voltage, unit: V, deadband: 0.5, from: { source: meter, index: 4 } }
        - { index: 2, name: active_power, unit: kW, deadband: 0.5, from: { source: meter, index: 19, multiplier: 0.001 } }
      counters:
        # The meter counts tenths of a watt-hour.
        - { index: 0, name: energy, unit: Wh, deadband: 100, from: { source: meter, index: 20, multiplier: 0.1 } }
      binary_outputs:
        - { index: 0, name: breaker, from: { source: relay } }

  - name: bay_relay
    address: 41
    channel: bay
    masters: [{ address: 40 }]
    unsolicited: { mode: enabled }
    events: { analog_inputs: { keep: last } }
    points:
      binary_inputs:
        - { index: 0, name: overcurrent_trip, value: false }
      double_bit_inputs:
        - { index: 0, name: breaker_position, value: "on", follows: { output: 0, delay: 80ms } }
      analog_inputs:
        - { index: 0, name: current, unit: A, scale: 10, deadband: 0.2, simulate: { sine: { mean: 40, amplitude: 8, period: 5m } } }
      binary_outputs:
        # An event tells the gateway of the output's new state at once.
        - { index: 0, name: breaker, value: true, class: 1, model: [latch, trip_close] }

  - name: bay_meter
    address: 42
    profile: zmp8800
    channel: bay
    masters: [{ address: 40 }]
    simulation: { enabled: true }
    # It shares its line, so it goes without the output that would switch that to Modbus.
    points: { binary_outputs: [] }
