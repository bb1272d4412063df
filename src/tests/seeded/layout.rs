//! The host's configuration: how a seed picks it, how reloads change it, and its YAML.

use fastrand::Rng;

use super::habits::{Habit, Habits, SLOW_PERIOD, SLOW_SLOT};
use super::merged;
use super::modbus_device::{SWITCH_REGISTER, input_register, output_register};
use super::panel;
use super::site::{
    DEVICES, INPUTS, LINES, NEIGHBOUR, NORTH, OUTPUTS, Origin, SEATS, SOURCE_TIMEOUT, SOUTH,
    STATIONS, SWITCHES,
};

/// The outputs of each outstation. They are few, so that masters meet on them.
pub const STATION_OUTPUTS: usize = 3;

#[derive(Clone, Debug)]
pub struct Station {
    pub present: bool,
    /// Its masters, in the order of their entries.
    pub seats: Vec<usize>,
    pub inputs: Vec<Option<Origin>>,
    pub outputs: Vec<Option<Origin>>,
    renames: u32,
    short_responses: bool,
    spare_point: bool,
}

#[derive(Clone)]
pub struct Layout {
    pub devices: Vec<usize>,
    pub stations: Vec<Station>,
    /// The masters' queues are short enough to overflow.
    pub short_queues: bool,
    pub habits: Habits,
    poll_millis: u64,
    unsolicited_sources: bool,
}

fn seats_of(station: usize) -> Vec<usize> {
    (0..SEATS.len())
        .filter(|&seat| SEATS[seat].station == station)
        .collect()
}

impl Layout {
    pub fn new(rng: &mut Rng) -> Self {
        let lines = [rng.usize(..LINES.len()), rng.usize(..LINES.len())];
        let mut layout = Self {
            devices: (0..DEVICES.len())
                .filter(|&device| lines.contains(&DEVICES[device].line))
                .collect(),
            stations: Vec::new(),
            short_queues: rng.u8(..6) == 0,
            habits: Habits::new(rng),
            poll_millis: rng.u64(400..900),
            unsolicited_sources: rng.u8(..3) != 0,
        };
        for station in [NORTH, SOUTH, NEIGHBOUR] {
            let mut inputs = layout.origins(INPUTS);
            if station != NORTH {
                rng.shuffle(&mut inputs);
                inputs.truncate(3);
            }
            let mut outputs = layout.origins(OUTPUTS).repeat(2);
            rng.shuffle(&mut outputs);
            outputs.truncate(STATION_OUTPUTS);
            layout.stations.push(Station {
                present: station != NEIGHBOUR,
                seats: seats_of(station),
                inputs,
                outputs,
                renames: 0,
                short_responses: rng.bool(),
                spare_point: false,
            });
        }
        layout
    }

    /// A binding to each of the first `slots` of each device.
    fn origins(&self, slots: u16) -> Vec<Option<Origin>> {
        self.devices
            .iter()
            .flat_map(|&device| (0..slots).map(move |slot| Some(Origin { device, slot })))
            .collect()
    }

    pub fn has_seat(&self, seat: usize) -> bool {
        let station = &self.stations[SEATS[seat].station];
        station.present && station.seats.contains(&seat)
    }

    pub fn input(&self, seat: usize, point: usize) -> Option<Origin> {
        self.stations[SEATS[seat].station].inputs[point]
    }

    /// The switches are numbered after the analog outputs, both as points and as slots.
    pub fn output(&self, seat: usize, point: usize) -> Option<Origin> {
        match point.checked_sub(STATION_OUTPUTS) {
            None => self.stations[SEATS[seat].station].outputs[point],
            Some(switch) => Some(Origin {
                device: self.device_of_switch(switch as u16),
                slot: OUTPUTS + switch as u16,
            }),
        }
    }

    fn device_of_switch(&self, switch: u16) -> usize {
        self.devices[usize::from(switch) % self.devices.len()]
    }

    pub fn input_count(&self, seat: usize) -> usize {
        self.stations[SEATS[seat].station].inputs.len()
    }

    pub fn toggle_neighbour(&mut self) {
        self.stations[NEIGHBOUR].present ^= true;
    }

    /// Changes something that has no bearing on any bound point.
    pub fn change_setting(&mut self, rng: &mut Rng) {
        let station = &mut self.stations[rng.usize(..STATIONS.len())];
        let setting = if rng.bool() {
            &mut station.short_responses
        } else {
            &mut station.spare_point
        };
        *setting ^= true;
    }

    /// Moves an input or an output to another origin, or to none.
    pub fn rebind(&mut self, rng: &mut Rng) {
        let is_input = rng.bool();
        let mut choices = self.origins(if is_input { INPUTS } else { OUTPUTS });
        // An output with no source would act inside the host, where no wire shows it.
        if is_input {
            choices.extend([None, None]);
        }
        let station = &mut self.stations[rng.usize(..STATIONS.len())];
        let points = if is_input {
            &mut station.inputs
        } else {
            &mut station.outputs
        };
        let point = rng.usize(..points.len());
        points[point] = choices[rng.usize(..choices.len())];
    }

    /// Reorders the entries of the outstation that has several, and may leave some out.
    pub fn shuffle_masters(&mut self, rng: &mut Rng) {
        let mut seats = seats_of(NORTH);
        rng.shuffle(&mut seats);
        seats.truncate(rng.usize(1..=4));
        self.stations[NORTH].seats = seats;
    }

    pub fn rename(&mut self, rng: &mut Rng) {
        self.stations[rng.usize(NORTH..=SOUTH)].renames += 1;
    }

    /// Brings back every outstation and master, so that each can collect what was kept for it.
    pub fn restore(&mut self) {
        for (id, station) in self.stations.iter_mut().enumerate() {
            station.present = true;
            station.seats = seats_of(id);
        }
    }

    /// What reloads change, for the transcript.
    pub fn summary(&self) -> String {
        let mut summary = String::new();
        for (station, spec) in self.stations.iter().zip(&STATIONS) {
            summary += &format!("\n{:8}{}: {station:?}", "", spec.name);
        }
        summary
    }

    pub fn yaml(&self) -> String {
        let mut yaml = String::from("channels:\n");
        for name in ["main", "backup", "open"] {
            yaml += &format!("  - {{ name: {name}, listen: 'tcp://127.0.0.1:0' }}\n");
        }
        yaml += "sources:\n";
        for &device in &self.devices {
            yaml += &self.source_yaml(device);
        }
        yaml += "outstations:\n";
        for (id, station) in self.stations.iter().enumerate() {
            if station.present {
                yaml += &self.station_yaml(id);
            }
        }
        yaml
    }

    fn source_yaml(&self, device: usize) -> String {
        let spec = &DEVICES[device];
        let line = &LINES[spec.line];
        let wire = match line.serial_path() {
            Some(path) => format!("{path}, baud: 115200"),
            None if self.habits.has(Habit::MuteFirstAddress) => {
                format!("['{}', '{}']", line.mute_url(), line.url)
            }
            None => format!("'{}'", line.url),
        };
        let keys = if spec.is_dnp3() {
            format!(
                "dnp3: {wire}, address: {}, unsolicited: {}, integrity: 7s",
                spec.address, self.unsolicited_sources
            )
        } else {
            format!("modbus: {wire}, unit: {}", spec.address)
        };
        format!(
            "  - {{ name: {}, {keys}, poll: {}ms, timeout: {SOURCE_TIMEOUT}ms{} }}\n",
            spec.name,
            self.poll_millis,
            self.habits.source_yaml(spec)
        )
    }

    fn station_yaml(&self, id: usize) -> String {
        let spec = &STATIONS[id];
        let station = &self.stations[id];
        // Two names take turns, so whichever of them the disk last saw is one that the file
        // mentions.
        let name = |renames: u32| format!("{}{}", spec.name, renames % 2);
        let max_response = if station.short_responses { 100 } else { 2048 };

        let mut yaml = format!("  - name: {}\n", name(station.renames));
        if station.renames > 0 {
            yaml += &format!("    renamed_from: {}\n", name(station.renames - 1));
        }
        yaml += &format!("    address: {}\n    time_sync: at_start\n", spec.address);
        yaml += &format!(
            "    application: {{ confirm_timeout: 700ms, max_response: {max_response} }}\n"
        );
        if spec.unsolicited {
            yaml += "    unsolicited: { mode: enabled, confirm_timeout: 700ms, retries: 1, backoff: 2s }\n";
        }
        if self.short_queues {
            yaml += "    events: { analog_inputs: { capacity: 6 } }\n";
        }
        yaml += panel::STATION_YAML;
        yaml += "    masters:\n";
        for &seat in &station.seats {
            let seat = &SEATS[seat];
            let address = if seat.any {
                "any".into()
            } else {
                seat.address.to_string()
            };
            yaml += &format!(
                "      - {{ address: {address}, channel: {} }}\n",
                seat.channel
            );
        }
        yaml + &self.points_yaml(id)
    }

    fn points_yaml(&self, id: usize) -> String {
        let station = &self.stations[id];
        let mut yaml = String::from("    points:\n      analog_inputs:\n");
        for (index, &origin) in station.inputs.iter().enumerate() {
            let from = origin
                .map(|origin| self.input_yaml(origin))
                .unwrap_or_default();
            yaml += &format!(
                "        - {{ index: {index}, name: in{index}, static: g30v1, event: g32v3{from} }}\n"
            );
        }
        yaml += panel::INPUTS_YAML;
        if id == NORTH {
            let places = [self.devices[0], *self.devices.last().unwrap()];
            yaml += &merged::inputs_yaml(places);
        }
        yaml += "      analog_outputs:\n";
        for (index, &origin) in station.outputs.iter().enumerate() {
            let from = origin
                .map(|origin| self.output_yaml(origin))
                .unwrap_or_default();
            let interlock = panel::interlock_yaml(index);
            yaml += &format!("        - {{ index: {index}, class_0: false{from}{interlock} }}\n");
        }
        yaml += "      binary_outputs:\n";
        for switch in 0..SWITCHES {
            let index = STATION_OUTPUTS + usize::from(switch);
            let from = self.switch_yaml(switch);
            yaml += &format!("        - {{ index: {index}, class_0: false{from} }}\n");
        }
        if station.spare_point {
            yaml += "      counters: [{ index: 0, value: 0, class_0: false }]\n";
        }
        yaml
    }

    fn input_yaml(&self, Origin { device, slot }: Origin) -> String {
        let register = input_register(slot);
        let keys = if DEVICES[device].is_dnp3() {
            format!("index: {slot}")
        } else if slot == SLOW_SLOT && self.habits.has(Habit::SlowBlock) {
            format!("holding: {register}, poll: {SLOW_PERIOD}ms")
        } else {
            format!("holding: {register}")
        };
        from_yaml(device, &keys)
    }

    fn output_yaml(&self, Origin { device, slot }: Origin) -> String {
        let keys = if DEVICES[device].is_dnp3() {
            format!("index: {slot}{}", self.procedure_yaml())
        } else {
            format!("holding: {}", output_register(slot))
        };
        from_yaml(device, &keys)
    }

    fn switch_yaml(&self, switch: u16) -> String {
        let device = self.device_of_switch(switch);
        let keys = if DEVICES[device].is_dnp3() {
            format!(
                "trip: {{ index: {} }}, close: {{ index: {} }}{}",
                2 * switch,
                2 * switch + 1,
                self.procedure_yaml()
            )
        } else {
            format!("holding: {SWITCH_REGISTER}, bit: {switch}, pulse: true")
        };
        from_yaml(device, &keys)
    }

    fn procedure_yaml(&self) -> &'static str {
        if self.habits.has(Habit::AlwaysSelects) {
            ", operate: select"
        } else {
            ""
        }
    }
}

fn from_yaml(device: usize, keys: &str) -> String {
    format!(", from: {{ source: {}, {keys} }}", DEVICES[device].name)
}
