# An outstation whose pump is run by plc.py.
channels: [{ name: scada, listen: "tcp://127.0.0.1:20000" }]
outstations:
  - name: plc
    address: 10
    channel: scada
    masters: [{ address: 1 }]
    controls: { approval_timeout: 2s }
    points:
      binary_inputs:
        - { index: 0, name: pump_running, value: false }
        - { index: 1, name: tank_empty, value: false }
      binary_outputs:
        - { index: 0, name: pump, value: false, model: latch, approval: http }
