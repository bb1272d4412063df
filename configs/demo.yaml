# A small substation on loopback, with values that move.
#   dnp3-host poll tcp://127.0.0.1:20000 --outstation 10
# The page is at http://127.0.0.1:9620/.

channels:
  - { name: scada, listen: "tcp://127.0.0.1:20000" }
  # Each meter has a port of its own, because one of its outputs switches that port to Modbus.
  - { name: "meter{n}", count: 2, listen: "tcp://127.0.0.1:20001" }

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
