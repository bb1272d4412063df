# A dnp3-host configuration.
#   dnp3-host check FILE     reports every error
#   dnp3-host run FILE       serves it
#   dnp3-host schema         prints a JSON Schema for your editor

http:
  listen: 127.0.0.1:9620          # the page, the API and /metrics

# state_dir: state                # keeps events and values across restarts

channels:
  - name: scada
    listen: tcp://127.0.0.1:20000 # 0.0.0.0 accepts masters on other machines
  # - { name: bus, serial: /dev/ttyUSB0, baud: 9600 }

# sources:                        # field devices that points take their values from
#   - { name: meter, modbus: "tcp://192.0.2.10:502", unit: 1 }

outstations:
  - name: rtu
    address: 10
    channel: scada
    masters:                      # up to eight, each with its own events
      - address: 1
    # profile: izaz               # starts from a built-in device: izaz, zmp8800 or cpm71x
    unsolicited: { mode: enabled }
    points:                       # or a CSV file, as in `points: rtu.csv`
      binary_inputs:
        - { index: 0, name: breaker_closed, value: true, follows: { output: 0, delay: 80ms } }
      analog_inputs:
        - { index: 0, name: voltage, unit: V, deadband: 0.5, simulate: { sine: { mean: 230, amplitude: 3, period: 1m } } }
        # - { index: 1, name: current, unit: A, from: { source: meter, holding: 100, format: f32 } }
      counters:
        - { index: 0, name: energy, unit: kWh, value: 0 }
      binary_outputs:
        - { index: 0, name: breaker, value: true }
