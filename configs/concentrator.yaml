# A Modbus meter and a DNP3 relay, served to two control centres that each have their own map.
# The addresses are on loopback so that it can be tried as it is; see docs/concentrate.md.
state_dir: state

channels:
  - { name: main_centre, listen: "tcp://127.0.0.1:20010" }
  - { name: regional_centre, listen: "tcp://127.0.0.1:20011" }

sources:
  - { name: meter, modbus: "tcp://127.0.0.1:1502", unit: 1, poll: 1s, timeout: 2s }
  - { name: relay, dnp3: "tcp://127.0.0.1:20000", address: 21, master_address: 1 }

outstations:
  # The main centre sees everything, and operates the breaker.
  - name: main
    address: 10
    channel: main_centre
    masters: [{ address: 1 }]
    unsolicited: { mode: enabled }
    points:
      binary_inputs:
        - { index: 0-3, name: "relay_status_{i}", from: { source: relay } }
        - { index: 10, name: relay_answering, from: { source: relay, health: true } }
        - { index: 11, name: meter_answering, from: { source: meter, health: true } }
      analog_inputs:
        # Modbus addresses count from zero: a manual's 40101 is holding 100.
        - { index: 0, name: voltage, unit: V, deadband: 0.5, from: { source: meter, holding: 100, format: f32 } }
        - { index: 1-3, name: "current_{i}", unit: A, from: { source: relay, index: 0-2, multiplier: 0.1 } }
      binary_outputs:
        - { index: 0, name: close_breaker, class_0: false, from: { source: relay, index: 0 } }
        - { index: 1, name: open_breaker, class_0: false, from: { source: relay, index: 1 } }

  # The regional centre watches a few points, from a list that was kept in a spreadsheet.
  - name: regional
    address: 10
    channel: regional_centre
    masters: [{ address: 1, read_only: true }]
    points: examples/regional.csv
