# Fastwel CPM712/713 programmable controller.
# Its program defines its points, so those here are an example: a small pump station.
# They move only if the outstation sets `simulation: { enabled: true }`.
attributes: { manufacturer: Fastwel, product: CPM71x }
address: 4
masters:
  - { address: 3, check_source: false }
functions: [confirm, read, write, select, operate, direct_operate, direct_operate_no_ack,
            freeze, freeze_no_ack, freeze_clear, freeze_clear_no_ack, cold_restart, warm_restart,
            enable_unsolicited, disable_unsolicited, delay_measure]
objects: [g1v1, g1v2, g2v1, g2v2, g2v3, g10v1, g10v2, g11v1, g11v2, g12v1, g13v1, g13v2,
          g20v1, g20v2, g20v5, g20v6, g21v1, g21v2, g21v5, g21v6, g21v9, g21v10,
          g22v1, g22v2, g22v5, g22v6, g23v1, g23v2, g23v5, g23v6,
          g30v1, g30v2, g30v3, g30v4, g30v5, g32v1, g32v2, g32v3, g32v4, g32v5, g32v7, g34v1, g34v2, g34v3,
          g40v1, g40v2, g40v3, g41v1, g41v2, g41v3,
          g42v1, g42v2, g42v3, g42v4, g42v5, g42v7, g43v1, g43v2, g43v3, g43v4, g43v5, g43v7,
          g50v1, g51v1, g51v2, g52v1, g52v2, g60v1, g60v2, g60v3, g60v4, g80v1, g112, g113]
strict_objects: true
time_sync: at_start
link: { confirm: never, confirm_timeout: 2s, retries: 3 }
application: { confirm_timeout: 10s }
controls: { select_timeout: 5s, max_per_request: 10, pulse_off: false, two_contacts: true, refuse_offline: true, refuse_busy: true }
restart: { cold_delay: 9s, warm_delay: 2s, binary_events: true }
unsolicited:
  mode: enabled
  confirm_timeout: 10s
  retries: 3
  retry_delay: 5s
  backoff: 30s
  null_backoff: false
  class_1: { count: 5, delay: 5s }
  class_2: { count: 5, delay: 5s }
  class_3: { count: 5, delay: 5s }
simulation: { enabled: false, all_online: true }

limits:
  serial.baud: { min: 1200, max: 115200 }
  serial.frame_timeout: { max: 60s }
  controls.max_per_request: { max: 100 }
  unsolicited.mode: { one_of: [disabled, enabled] }
  unsolicited.class_1.count: { max: 255 }
  unsolicited.class_1.delay: { max: 65535s }
  unsolicited.class_2.count: { max: 255 }
  unsolicited.class_2.delay: { max: 65535s }
  unsolicited.class_3.count: { max: 255 }
  unsolicited.class_3.delay: { max: 65535s }
  events.binary_inputs.capacity: { max: 65535 }
  events.analog_inputs.capacity: { max: 65535 }
  events.counters.capacity: { max: 65535 }
  events.binary_outputs.capacity: { max: 65535 }
  events.analog_outputs.capacity: { max: 65535 }

points:
  binary_inputs:
    - { index: 0, name: pump_running, follows: { output: 0, delay: 500ms } }
    - { index: 1, name: valve_open, follows: { output: 1, delay: 2s } }
    - { index: 2, name: door_open, debounce: 50ms, simulate: { toggle: { period: 45s } } }
  analog_inputs:
    - { index: 0, name: tank_level, unit: m, deadband: 0.05, simulate: { sine: { mean: 2.5, amplitude: 1.2, period: 5m } } }
    - { index: 1, name: flow, unit: l/s, deadband: 0.5, simulate: { random_walk: { min: 18, max: 26, step: 0.3 } } }
  counters:
    - { index: 0, name: volume, unit: l, deadband: 100, frozen: true, simulate: { integrate: { analog_input: 1, factor: 1 } } }
  binary_outputs:
    - { index: 0, name: pump, value: false, model: latch }
    - { index: 1, name: valve, value: false, model: trip_close }
    - { index: 2, name: horn, value: false, model: pulse }
  analog_outputs:
    - { index: 0, name: level_setpoint, unit: m, min: 0, max: 4 }
