# Zilug ZMP8800+ power meter: static data only, over RS-485 or TCP.
# The points move only if the outstation sets `simulation: { enabled: true }`.
attributes: { manufacturer: Zilug, product: ZMP8800+ }
functions: [read, direct_operate, direct_operate_no_ack]
# Classes 1 to 3 are always empty, and are listed so that a master's integrity poll is not refused.
objects: [g12v1, g20v5, g30v4, g30v5, g60v1, g60v2, g60v3, g60v4]
strict_objects: true
qualifiers: { points: [0x00, 0x01, 0x06] }
link: { reset_user: true, keep_alive: 0s }
application: { multi_fragment: false }
# No function could clear the restart indication.
restart: { indicate: false }
simulation: { enabled: false, all_online: true }

limits:
  serial.parity: { one_of: none }
  serial.stop_bits: { one_of: 1 }
  time_sync: { one_of: never }
  link.max_frame: { one_of: 292 }
  application.max_request: { one_of: 2048 }
  application.max_response: { one_of: 2048 }
  application.multi_fragment: { one_of: false }
  unsolicited.mode: { one_of: disabled }

points:
  analog_inputs:
    - { index: 0, name: frequency, unit: Hz, class: none, simulate: { sine: { mean: 50, amplitude: 0.03, period: 47s } } }
    - { index: 1, name: voltage_1, unit: V, class: none, simulate: { sine: { mean: 230.4, amplitude: 1.5, period: 90s } } }
    - { index: 2, name: voltage_2, unit: V, class: none, simulate: { sine: { mean: 229.6, amplitude: 1.5, period: 90s } } }
    - { index: 3, name: voltage_3, unit: V, class: none, simulate: { sine: { mean: 230, amplitude: 1.5, period: 90s } } }
    - { index: 4, name: voltage_average, unit: V, class: none, simulate: { sine: { mean: 230, amplitude: 1.5, period: 90s } } }
    - { index: 5, name: voltage_12, unit: V, class: none, simulate: { sine: { mean: 398.4, amplitude: 2.6, period: 90s } } }
    - { index: 6, name: voltage_23, unit: V, class: none, simulate: { sine: { mean: 398.4, amplitude: 2.6, period: 90s } } }
    - { index: 7, name: voltage_31, unit: V, class: none, simulate: { sine: { mean: 398.4, amplitude: 2.6, period: 90s } } }
    - { index: 8, name: line_voltage_average, unit: V, class: none, simulate: { sine: { mean: 398.4, amplitude: 2.6, period: 90s } } }
    - { index: 9, name: neutral_voltage, unit: V, class: none, simulate: { sine: { mean: 0.8, amplitude: 0.2, period: 31s } } }
    - { index: 10, name: current_1, unit: A, class: none, simulate: { sine: { mean: 41, amplitude: 8.2, period: 300s } } }
    - { index: 11, name: current_2, unit: A, class: none, simulate: { sine: { mean: 39, amplitude: 7.8, period: 300s } } }
    - { index: 12, name: current_3, unit: A, class: none, simulate: { sine: { mean: 40, amplitude: 8.0, period: 300s } } }
    - { index: 13, name: current_average, unit: A, class: none, simulate: { sine: { mean: 40, amplitude: 8.0, period: 300s } } }
    - { index: 14, name: neutral_current_calculated, unit: A, class: none, simulate: { sine: { mean: 1.7, amplitude: 0.3, period: 300s } } }
    - { index: 15, name: neutral_current_measured, unit: A, class: none, simulate: { sine: { mean: 1.8, amplitude: 0.3, period: 300s } } }
    - { index: 16, name: active_power_1, unit: W, class: none, simulate: { sine: { mean: 8960, amplitude: 1792, period: 300s } } }
    - { index: 17, name: active_power_2, unit: W, class: none, simulate: { sine: { mean: 8520, amplitude: 1704, period: 300s } } }
    - { index: 18, name: active_power_3, unit: W, class: none, simulate: { sine: { mean: 8740, amplitude: 1748, period: 300s } } }
    - { index: 19, name: active_power_total, unit: W, class: none, simulate: { sine: { mean: 26220, amplitude: 5244, period: 300s } } }
    - { index: 20, name: reactive_power_1, unit: var, class: none, simulate: { sine: { mean: 2940, amplitude: 588, period: 300s } } }
    - { index: 21, name: reactive_power_2, unit: var, class: none, simulate: { sine: { mean: 2800, amplitude: 560, period: 300s } } }
    - { index: 22, name: reactive_power_3, unit: var, class: none, simulate: { sine: { mean: 2870, amplitude: 574, period: 300s } } }
    - { index: 23, name: reactive_power_total, unit: var, class: none, simulate: { sine: { mean: 8610, amplitude: 1722, period: 300s } } }
    - { index: 24, name: apparent_power_1, unit: VA, class: none, simulate: { sine: { mean: 9430, amplitude: 1886, period: 300s } } }
    - { index: 25, name: apparent_power_2, unit: VA, class: none, simulate: { sine: { mean: 8970, amplitude: 1794, period: 300s } } }
    - { index: 26, name: apparent_power_3, unit: VA, class: none, simulate: { sine: { mean: 9200, amplitude: 1840, period: 300s } } }
    - { index: 27, name: apparent_power_total, unit: VA, class: none, simulate: { sine: { mean: 27600, amplitude: 5520, period: 300s } } }
    - { index: 28, name: power_factor_1, class: none, simulate: { sine: { mean: 0.95, amplitude: 0.004, period: 170s } } }
    - { index: 29, name: power_factor_2, class: none, simulate: { sine: { mean: 0.95, amplitude: 0.004, period: 170s } } }
    - { index: 30, name: power_factor_3, class: none, simulate: { sine: { mean: 0.95, amplitude: 0.004, period: 170s } } }
    - { index: 31, name: power_factor_total, class: none, simulate: { sine: { mean: 0.95, amplitude: 0.004, period: 170s } } }
    - { index: 32, name: voltage_unbalance, unit: "%", class: none, simulate: { random_walk: { min: 0.1, max: 0.4, step: 0.01 } } }
    - { index: 33, name: current_unbalance, unit: "%", class: none, simulate: { random_walk: { min: 2, max: 3, step: 0.05 } } }
    - { index: 34, name: current_1_thd, unit: "%", class: none, simulate: { random_walk: { min: 4, max: 8, step: 0.1 } } }
    - { index: 35, name: current_2_thd, unit: "%", class: none, simulate: { random_walk: { min: 4, max: 8, step: 0.1 } } }
    - { index: 36, name: current_3_thd, unit: "%", class: none, simulate: { random_walk: { min: 4, max: 8, step: 0.1 } } }
    - { index: 37, name: voltage_1_thd, unit: "%", class: none, simulate: { random_walk: { min: 1, max: 3, step: 0.05 } } }
    - { index: 38, name: voltage_2_thd, unit: "%", class: none, simulate: { random_walk: { min: 1, max: 3, step: 0.05 } } }
    - { index: 39, name: voltage_3_thd, unit: "%", class: none, simulate: { random_walk: { min: 1, max: 3, step: 0.05 } } }

  # Tenths of a unit, up to 999,999,999, and not part of class 0. The simulation counts under tariff 1.
  counters:
    - <<: &energy { value: 0, scale: 10, rollover: 1000000000, static: g20v5, class: none, class_0: false, frozen: false }
      index: 0
      name: import_active_energy_tariff_1
      unit: Wh
      simulate: { integrate: { analog_input: 19, factor: 0.000277778 } }
    - { <<: *energy, index: 1, name: import_reactive_energy_tariff_1, unit: varh, simulate: { integrate: { analog_input: 23, factor: 0.000277778 } } }
    - { <<: *energy, index: 2, name: export_active_energy_tariff_1, unit: Wh }
    - { <<: *energy, index: 3, name: export_reactive_energy_tariff_1, unit: varh }
    - { <<: *energy, index: 4, name: apparent_energy_tariff_1, unit: VAh, simulate: { integrate: { analog_input: 27, factor: 0.000277778 } } }
    - { <<: *energy, index: 5, name: import_active_energy_tariff_2, unit: Wh }
    - { <<: *energy, index: 6, name: import_reactive_energy_tariff_2, unit: varh }
    - { <<: *energy, index: 7, name: export_active_energy_tariff_2, unit: Wh }
    - { <<: *energy, index: 8, name: export_reactive_energy_tariff_2, unit: varh }
    - { <<: *energy, index: 9, name: apparent_energy_tariff_2, unit: VAh }
    - { <<: *energy, index: 10, name: import_active_energy_tariff_3, unit: Wh }
    - { <<: *energy, index: 11, name: import_reactive_energy_tariff_3, unit: varh }
    - { <<: *energy, index: 12, name: export_active_energy_tariff_3, unit: Wh }
    - { <<: *energy, index: 13, name: export_reactive_energy_tariff_3, unit: varh }
    - { <<: *energy, index: 14, name: apparent_energy_tariff_3, unit: VAh }
    - { <<: *energy, index: 15, name: import_active_energy_tariff_4, unit: Wh }
    - { <<: *energy, index: 16, name: import_reactive_energy_tariff_4, unit: varh }
    - { <<: *energy, index: 17, name: export_active_energy_tariff_4, unit: Wh }
    - { <<: *energy, index: 18, name: export_reactive_energy_tariff_4, unit: varh }
    - { <<: *energy, index: 19, name: apparent_energy_tariff_4, unit: VAh }
    - { <<: *energy, index: 20, name: import_active_energy_total, unit: Wh, simulate: { integrate: { analog_input: 19, factor: 0.000277778 } } }
    - { <<: *energy, index: 21, name: import_reactive_energy_total, unit: varh, simulate: { integrate: { analog_input: 23, factor: 0.000277778 } } }
    - { <<: *energy, index: 22, name: export_active_energy_total, unit: Wh }
    - { <<: *energy, index: 23, name: export_reactive_energy_total, unit: varh }
    - { <<: *energy, index: 24, name: apparent_energy_total, unit: VAh, simulate: { integrate: { analog_input: 27, factor: 0.000277778 } } }

  binary_outputs:
    - <<: &command { value: false, class_0: false, accept: { code: 0x03, count: 0, on_time: 0ms, off_time: 1ms } }
      index: 0
      name: switch_to_modbus
      operate: direct_no_ack
      action: switch_to_modbus
    - { <<: *command, index: 1, name: reset_energy, operate: direct, action: reset_counters }
    # No statistic is mapped to a point, so this one is accepted and logged.
    - { <<: *command, index: 2, name: reset_statistics, operate: direct, action: log }
