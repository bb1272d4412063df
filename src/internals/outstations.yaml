# The outstations that the fuzzers drive: every kind of point, and small limits that are easy to reach.
channels: [{ name: c, listen: "tcp://127.0.0.1:0" }]
profiles:
  all:
    channel: c
    masters: [{ address: 1 }]
    time_sync: 10s
    events: { binary_inputs: { capacity: 3 }, analog_inputs: { capacity: 4, keep: last } }
    terminals: [{ index: 0, connect: "tcp://127.0.0.1:1" }]
    points:
      binary_inputs:
        - { index: 0, follows: { output: 0, delay: 10ms }, event: g2v3, static: g1v1 }
        - { index: 1-3, value: false, debounce: 100ms, class: [1, 2] }
        - { index: 4, indicates: local }
        - { index: 65535 }
      double_bit_inputs: [{ index: 0-1, follows: { close: 0, trip: 1, delay: 1s }, static: g3v1 }]
      counters: [{ index: 0-2, value: 5, scale: 10, rollover: 1000, frozen: { class: 3 } }]
      analog_inputs: [{ index: 0-40, value: 1, deadband: 1 }, { index: 300, scale: -0.5, static: g30v4 }]
      binary_outputs: [{ index: 0-2, class: 1, command_class: 2 }, { index: 3, action: reset_counters }]
      analog_outputs: [{ index: 0-1, class: 2, command_class: 3, min: -5 }]
outstations:
  - { name: plain, profile: all, address: 1, points: { octet_strings: [{ index: 0-1, class: 1, class_0: true }] } }
  - name: small
    profile: all
    address: 2
    application: { max_response: 100, max_request: 100, confirm: always }
    unsolicited: { mode: enabled, retries: 1, retry_delay: 1s, class_2: { count: 3 } }
  - name: confirming
    profile: all
    address: 3
    masters: [{ address: any }]
    link: { confirm: always, retries: 1, max_frame: 60 }
    unsolicited: { mode: forced }
  - { name: relay, profile: izaz, address: 4, channel: c, masters: [{ address: 1 }] }
