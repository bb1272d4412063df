# ZAZ-En iZAZ400/600 protection relay.
# Its manual has no signal list, so the points here are an example: those of one feeder bay.
# They move only if the outstation sets `simulation: { enabled: true }`.
attributes: { manufacturer: ZAZ-En, product: iZAZ }
address: 1
functions: [confirm, read, write, direct_operate, cold_restart, warm_restart, enable_unsolicited, disable_unsolicited, delay_measure]
# g30v5, g32v5 and g32v7 carry a measurement that has no multiplier.
objects: [g1v2, g2v2, g12v1, g20v6, g22v1, g22v5, g30v1, g30v3, g30v5, g32v1, g32v3, g32v5, g32v7,
          g50v1, g52v2, g60v1, g60v2, g60v3, g60v4, g80v1]
strict_objects: true
qualifiers: { events: [0x06] }
time_sync: accept
link: { confirm: never, confirm_timeout: 50ms, retries: 0 }
application: { confirm: always, confirm_timeout: 1s, max_request: 249, max_response: 2048 }
controls: { max_per_request: 1, pulse_off: false, refuse_busy: true }
unsolicited:
  mode: forced
  confirm_timeout: 1s
  retries: 1
  backoff: 10m
  class_1: { count: 5, delay: 1s }
  class_2: { count: 5, delay: 1s }
  class_3: { count: 5, delay: 1s }
simulation: { enabled: false, all_online: true }

limits:
  time_sync: { max: 60000m }
  link.confirm_timeout: { min: 50ms, max: 60s }
  link.retries: { max: 5 }
  link.max_frame: { one_of: 292 }
  application.confirm_timeout: { min: 1s, max: 60000s }
  application.max_request: { one_of: 249 }
  application.max_response: { one_of: 2048 }
  controls.max_per_request: { max: 1 }
  unsolicited.confirm_timeout: { min: 1s, max: 60000s }
  unsolicited.retries: { max: 1000 }
  unsolicited.backoff: { one_of: 10m }
  unsolicited.class_1.count: { max: 10 }
  unsolicited.class_1.delay: { min: 100ms, max: 60s }
  unsolicited.class_2.count: { max: 10 }
  unsolicited.class_2.delay: { min: 100ms, max: 60s }
  unsolicited.class_3.count: { max: 10 }
  unsolicited.class_3.delay: { min: 100ms, max: 60s }

points:
  binary_inputs:
    - { index: 0, name: breaker_closed, follows: { close: 0, trip: 1, delay: 60ms } }
    - { index: 1, name: disconnector_closed }
    - { index: 2, name: earth_switch_closed }
    - { index: 3, name: overcurrent_start }
    - { index: 4, name: overcurrent_trip }
    - { index: 5, name: earth_fault_start }
    - { index: 6, name: earth_fault_trip }
    - { index: 7, name: local_control, indicates: local }
    - { index: 8, name: relay_fault, indicates: trouble }

  # `scale` is the relay's multiplier: the value goes out times that, as a 32-bit integer.
  analog_inputs:
    - { index: 0, name: current_l1, unit: A, scale: 10, deadband: 2, simulate: { sine: { mean: 182, amplitude: 25, period: 4m } } }
    - { index: 1, name: current_l2, unit: A, scale: 10, deadband: 2, simulate: { sine: { mean: 178, amplitude: 25, period: 4m } } }
    - { index: 2, name: current_l3, unit: A, scale: 10, deadband: 2, simulate: { sine: { mean: 180, amplitude: 25, period: 4m } } }
    - { index: 3, name: earth_current, unit: A, scale: 100, deadband: 0.2, simulate: { random_walk: { min: 0, max: 0.8, step: 0.05 } } }
    - { index: 4, name: voltage_l12, unit: kV, scale: 1000, deadband: 0.05, simulate: { sine: { mean: 15.2, amplitude: 0.15, period: 3m } } }
    - { index: 5, name: active_power, unit: MW, scale: 1000, deadband: 0.05, simulate: { sine: { mean: 4.5, amplitude: 0.62, period: 4m } } }
    - { index: 6, name: reactive_power, unit: Mvar, scale: 1000, deadband: 0.05, simulate: { sine: { mean: 1.48, amplitude: 0.2, period: 4m } } }
    - { index: 7, name: frequency, unit: Hz, scale: 100, deadband: 0.02, simulate: { sine: { mean: 50, amplitude: 0.03, period: 47s } } }

  counters:
    - { index: 0, name: active_energy, unit: kWh, static: g20v6, frozen: false, deadband: 10, simulate: { integrate: { analog_input: 5, factor: 0.277778 } } }
    - { index: 1, name: reactive_energy, unit: kvarh, static: g20v6, frozen: false, deadband: 10, simulate: { integrate: { analog_input: 6, factor: 0.277778 } } }

  # The relay takes one pulse by direct operate, and reports no output status.
  binary_outputs:
    - { <<: &pulse { value: false, class_0: false, operate: direct, accept: { code: 0x01, count: 1 } }, index: 0, name: close_breaker }
    - { <<: *pulse, index: 1, name: open_breaker }
    - { <<: *pulse, index: 2, name: reset_indications }
