//! What is true, as the peers report it, and what masters may therefore be told. A breach panics.
//!
//! The model sees the wires, the configuration, the faults and what the HTTP interface shows, and
//! nothing else of the host.

mod controls;
mod events;
mod interlocks;
mod outages;
mod pulses;
mod values;

use super::Millis;
use super::habits::{Habit, Habits};
use super::layout::Layout;
use super::site::{DEVICES, SEATS};

/// Something that a run must be seen to do, or its checks would be idle.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Feat {
    OwedEventDelivered,
    RepeatExcused,
    DeviceOverflowPassedOn,
    QueueOverflowed,
    PointOffline,
    ClockChecked,
    DirectOperate,
    SelectOperate,
    SelectBlocked,
    ControlFailed,
    ControlTimedOut,
    RetryAnswered,
    InterlockBlocked,
    SumChecked,
    HistoryKept,
    BackupShown,
    PairChecked,
    LossHidden,
    OffScanMarked,
    UnreadEventFlagged,
    PulseTimed,
    PulseEndedByNextProcess,
    TripOrClose,
    Met(Habit),
}

impl Feat {
    const PLAIN: [Self; 23] = [
        Self::OwedEventDelivered,
        Self::RepeatExcused,
        Self::DeviceOverflowPassedOn,
        Self::QueueOverflowed,
        Self::PointOffline,
        Self::ClockChecked,
        Self::DirectOperate,
        Self::SelectOperate,
        Self::SelectBlocked,
        Self::ControlFailed,
        Self::ControlTimedOut,
        Self::RetryAnswered,
        Self::InterlockBlocked,
        Self::SumChecked,
        Self::HistoryKept,
        Self::BackupShown,
        Self::PairChecked,
        Self::LossHidden,
        Self::OffScanMarked,
        Self::UnreadEventFlagged,
        Self::PulseTimed,
        Self::PulseEndedByNextProcess,
        Self::TripOrClose,
    ];

    pub fn all() -> impl Iterator<Item = Self> {
        Self::PLAIN.into_iter().chain(Habit::ALL.map(Self::Met))
    }
}

/// A configuration and its time in force. While a reload is under way, both the old and the new
/// are.
struct Era {
    layout: Layout,
    from: Millis,
    until: Millis,
}

pub struct Model {
    pub now: Millis,
    pub feats: Vec<Feat>,
    eras: Vec<Era>,
    /// For each device, the latest time that a fault touched it.
    troubled: [Millis; DEVICES.len()],
    /// The same, leaving out the times when only the host was away.
    faulted: [Option<Millis>; DEVICES.len()],
    host_ended: Option<Millis>,
    outages: outages::Outages,
    pulses: pulses::Pulses,
    values: values::Values,
    events: events::Events,
    controls: controls::Controls,
    permits: Vec<interlocks::PermitSpan>,
}

impl Model {
    pub fn new(layout: Layout) -> Self {
        Self {
            now: 0,
            feats: Vec::new(),
            eras: vec![Era {
                layout,
                from: 0,
                until: Millis::MAX,
            }],
            troubled: Default::default(),
            faulted: Default::default(),
            host_ended: None,
            outages: Default::default(),
            pulses: Default::default(),
            values: values::Values::new(),
            events: Default::default(),
            controls: Default::default(),
            permits: Vec::new(),
        }
    }

    pub fn layout(&self) -> &Layout {
        &self.eras.last().unwrap().layout
    }

    pub fn habits(&self) -> &Habits {
        &self.layout().habits
    }

    /// What its source's delays may add to the wait of one request.
    pub fn line_delays(&self) -> Millis {
        self.habits().connect_delay() + self.habits().request_delay()
    }

    /// Counts a feat once in a seed.
    pub fn achieve(&mut self, feat: Feat) {
        if !self.feats.contains(&feat) {
            self.feats.push(feat);
        }
    }

    /// The host has had to do with a habit.
    pub fn meet(&mut self, habit: Habit) {
        self.achieve(Feat::Met(habit));
    }

    /// Each configuration that was in force at some moment of this span.
    fn layouts(&self, from: Millis, until: Millis) -> impl Iterator<Item = &Layout> {
        self.eras
            .iter()
            .filter(move |era| era.from <= until && from <= era.until)
            .map(|era| &era.layout)
    }

    /// A reload began at `began`, and has just ended.
    pub fn reload(&mut self, began: Millis, layout: Layout) {
        for seat in 0..SEATS.len() {
            let returns = layout.has_seat(seat) && !self.layout().has_seat(seat);
            for point in 0..layout.input_count(seat) {
                if returns || layout.input(seat, point) != self.layout().input(seat, point) {
                    self.allow_return(seat, point);
                }
            }
            if returns {
                self.forget_clock(seat);
            }
        }
        for (id, station) in layout.stations.iter().enumerate() {
            if !station.present {
                self.forget_inputs(id);
            }
        }
        self.eras.last_mut().unwrap().until = self.now;
        self.eras.push(Era {
            layout,
            from: began,
            until: Millis::MAX,
        });
    }

    /// The host has ended. If not cleanly, it may have forgotten whatever happened from
    /// `unsaved_from` on.
    pub fn end_host(&mut self, unsaved_from: Option<Millis>) {
        for seat in 0..SEATS.len() {
            self.forget_clock(seat);
            for point in 0..self.layout().input_count(seat) {
                self.allow_return(seat, point);
            }
        }
        self.host_ended = Some(self.now);
        for station in 0..self.layout().stations.len() {
            self.forget_inputs(station);
        }
        self.interrupt_controls(unsaved_from);
        self.doubt_taken_events();
        if let Some(from) = unsaved_from {
            self.doubt_events(from);
        }
    }

    pub fn trouble_device(&mut self, device: usize) {
        self.troubled[device] = self.now;
        self.faulted[device] = Some(self.now);
        self.outages.grave[device] = Some(self.now);
    }

    /// Something may hold up the line's requests, and is no reason for a point to go offline.
    pub fn delay_line(&mut self, line: usize) {
        for device in devices_on(line) {
            self.troubled[device] = self.now;
            self.faulted[device] = Some(self.now);
        }
    }

    /// It costs nothing but what the host writes at that very moment.
    pub fn close_idle(&mut self, line: usize) {
        self.meet(Habit::ClosesIdle);
        self.controls.closes.push((self.now, line));
    }

    /// The host is stopping or gone.
    pub fn trouble_host(&mut self) {
        self.troubled.fill(self.now);
    }

    pub fn trouble_line(&mut self, line: usize) {
        for device in devices_on(line) {
            self.trouble_device(device);
        }
    }

    pub fn cut_line(&mut self, line: usize) {
        self.trouble_line(line);
        self.controls.cuts.push((self.now, line));
        for device in devices_on(line) {
            self.lose_hosts_confirm(device);
        }
    }

    /// The first thing that has yet to come right since the calm began.
    pub fn outstanding(&self, calm_from: Millis) -> Option<String> {
        self.outstanding_value(calm_from)
            .or_else(|| self.outstanding_event())
            .or_else(|| self.outstanding_pulse())
    }

    /// The checks that need the whole story.
    pub fn finish(&mut self) {
        self.judge_controls();
        self.count_deliveries();
    }
}

fn devices_on(line: usize) -> impl Iterator<Item = usize> {
    (0..DEVICES.len()).filter(move |&device| DEVICES[device].line == line)
}
