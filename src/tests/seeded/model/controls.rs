//! A control acts at most once, on the right output and in time, and its status is the truth.

use super::interlocks::BLOCKED;
use super::{Feat, Model, devices_on};
use crate::tests::seeded::Millis;
use crate::tests::seeded::codec::{CLOSE, PULSE_ON, SUCCESS, TIMEOUT, TRIP};
use crate::tests::seeded::layout::STATION_OUTPUTS;
use crate::tests::seeded::site::{DEVICES, MAX_STEP, Origin, SEATS, SOURCE_TIMEOUT};

const BLOCKED_BY_OTHER_MASTER: u8 = 17;
/// How long after a fault the host may still take a device to be down.
const RECOVERY: Millis = 5000;
/// The host's default.
pub(super) const SELECT_TIMEOUT: Millis = 5000;
/// How long one control may keep a line from another.
const CROWDING: Millis = 3000;

#[derive(Default)]
pub struct Controls {
    /// A control's value on the wire is its place here.
    all: Vec<Control>,
    /// When each line was cut.
    pub cuts: Vec<(Millis, usize)>,
    /// When each line's device closed an idle connection.
    pub closes: Vec<(Millis, usize)>,
    clock_stepped: Option<Millis>,
}

#[derive(Debug, Default)]
struct Control {
    seat: usize,
    point: usize,
    began: Millis,
    /// When its master learned that the select had succeeded.
    selected: Option<Millis>,
    /// When the host first granted the select, if that answer was lost. A retry gets it again,
    /// whatever came between.
    selected_unheard: Option<Millis>,
    /// When the operate first went on each connection. Any of them may be its first arrival.
    sends: Vec<Millis>,
    /// The host put the operate on the device's line.
    forwarded: bool,
    refused: bool,
    acts: u32,
    /// The first answer, and when it came.
    answer: Option<(Millis, u8)>,
    /// The host ended before it answered.
    interrupted: bool,
    /// The host ended before the answer was safe on disk.
    answer_unsaved: bool,
    /// How often the host ended with no sure record of the control, so that a retry was new to it.
    forgotten: u32,
}

/// What the masters report.
impl Model {
    /// Returns the control's value.
    pub fn begin_control(&mut self, seat: usize, point: usize) -> u16 {
        let id = self.controls.all.len() as u16;
        note!(
            self.now,
            "{} begins control {id} of {:?}",
            SEATS[seat].name,
            self.layout().output(seat, point)
        );
        self.controls.all.push(Control {
            seat,
            point,
            began: self.now,
            ..Control::default()
        });
        id
    }

    /// `None` for the control of an analog output.
    pub fn code_of(&self, id: u16) -> Option<u8> {
        let Control { seat, point, .. } = self.controls.all[usize::from(id)];
        let device = self.layout().output(seat, point)?.device;
        let code = match (DEVICES[device].is_dnp3(), id / 2 % 2) {
            (false, _) => PULSE_ON,
            (true, 0) => TRIP,
            (true, _) => CLOSE,
        };
        (point >= STATION_OUTPUTS).then_some(code)
    }

    pub fn grant_select(&mut self, id: u16) {
        note!(self.now, "control {id} is selected");
        self.control(id).selected = Some(self.now);
    }

    pub fn lose_grant(&mut self, id: u16) {
        let now = self.now;
        self.control(id).selected_unheard.get_or_insert(now);
    }

    pub fn deny_select(&mut self, status: u8) {
        note!(self.now, "the select gets status {status}");
        if status == BLOCKED_BY_OTHER_MASTER {
            self.feats.push(Feat::SelectBlocked);
        }
    }

    pub fn send_control(&mut self, id: u16) {
        let now = self.now;
        self.control(id).sends.push(now);
    }

    pub fn answer_control(&mut self, id: u16, status: u8) {
        note!(self.now, "control {id} gets status {status}");
        let now = self.now;
        let control = self.control(id);
        assert!(
            status != SUCCESS || control.acts > 0,
            "control {id} succeeded without acting: {control:?}"
        );
        let Some((_, first)) = control.answer else {
            control.answer = Some((now, status));
            if status == BLOCKED && !control.refused {
                let Control {
                    seat, point, began, ..
                } = *control;
                self.check_blocked(id, seat, point, began);
                self.feats.push(Feat::InterlockBlocked);
            } else {
                self.check_failure_had_cause(id, status);
            }
            return;
        };
        let may_differ = control.forgotten > 0 || (control.answer_unsaved && status == TIMEOUT);
        assert!(
            status == first || may_differ,
            "a retry of control {id} got status {status}: {control:?}"
        );
        self.feats.push(Feat::RetryAnswered);
    }
}

/// What the devices report.
impl Model {
    pub fn control_of(&self, switch: u16) -> u16 {
        let point = STATION_OUTPUTS + usize::from(switch);
        let mut all = self.controls.all.iter();
        let id = all.position(|control| control.point == point);
        id.expect("a switch is set that no master has operated") as u16
    }

    /// A control has come to the closing side of its switch, or to the tripping side.
    pub fn check_side(&mut self, id: u16, closes: bool) {
        assert_eq!(
            closes,
            self.code_of(id) == Some(CLOSE),
            "control {id} went to the wrong side"
        );
        self.achieve(Feat::TripOrClose);
    }

    pub fn miss_control(&mut self, id: u16) {
        self.control(id).forwarded = true;
    }

    pub fn refuse_control(&mut self, id: u16) {
        let control = self.control(id);
        control.forwarded = true;
        control.refused = true;
    }

    pub fn act(&mut self, id: u16, output: Origin) {
        note!(self.now, "control {id} acts on {output:?}");
        let control = self.control(id);
        control.forwarded = true;
        control.acts += 1;

        let control = &self.controls.all[usize::from(id)];
        assert!(
            control.acts <= 1 + control.forgotten,
            "control {id} acted again: {control:?}"
        );
        self.check_permitted(id, control.seat, control.point);
        let is_shared = devices_on(DEVICES[output.device].line).count() > 1;
        let turns = if is_shared { 2 } else { 1 };
        // A Modbus switch is one bit, whose register must be read first.
        let is_bit = !DEVICES[output.device].is_dnp3() && control.point >= STATION_OUTPUTS;
        let reading = if is_bit { SOURCE_TIMEOUT } else { 0 };
        // An operate whose select has just been sent again is committed, and still keeps its delay.
        let limit = turns * (SOURCE_TIMEOUT + self.line_delays())
            + reading
            + self.habits().request_delay()
            + 2 * MAX_STEP;
        let is_prompt = control
            .sends
            .last()
            .is_some_and(|&sent| self.now <= sent + limit);
        assert!(
            is_prompt,
            "control {id} acted late, or was only selected: {control:?}"
        );

        // The point must mean this output both when the master asked, and when the control went.
        let was_bound = |from, until| {
            self.layouts(from, until)
                .any(|layout| layout.output(control.seat, control.point) == Some(output))
        };
        let asked = control.selected.unwrap_or(*control.sends.last().unwrap());
        let is_right = was_bound(control.began, asked + MAX_STEP)
            && was_bound(self.now.saturating_sub(2 * MAX_STEP), self.now);
        assert!(
            is_right,
            "control {id} acted on {output:?}, which its point is not bound to: {control:?}"
        );
    }
}

impl Model {
    fn control(&mut self, id: u16) -> &mut Control {
        self.controls
            .all
            .get_mut(usize::from(id))
            .expect("a control that no master sent")
    }

    pub fn check_acted(&mut self, id: u16) {
        let control = self.control(id);
        assert!(
            control.acts > 0,
            "control {id} is recorded as a success, and never acted: {control:?}"
        );
    }

    pub fn step_clock(&mut self) {
        self.controls.clock_stepped = Some(self.now);
    }

    pub(super) fn interrupt_controls(&mut self, unsaved_from: Option<Millis>) {
        for control in &mut self.controls.all {
            let Some(&sent) = control.sends.last() else {
                continue;
            };
            let is_unsaved = |time| unsaved_from.is_some_and(|from| time >= from);
            let answer_is_saved = control
                .answer
                .is_some_and(|(answered, _)| !is_unsaved(answered));
            control.interrupted |= control.answer.is_none();
            control.answer_unsaved |= !answer_is_saved && unsaved_from.is_some();
            // Across a restart, only the system's clock can tell whether a retry is within the
            // repeat window.
            let clock_stepped = self.controls.clock_stepped >= Some(control.began);
            if clock_stepped || (is_unsaved(sent) && !answer_is_saved) {
                control.forgotten += 1;
            }
        }
    }

    /// A direct operate of a sound device succeeds, whatever befalls the disk, its neighbours or
    /// the configuration.
    fn check_failure_had_cause(&self, id: u16, status: u8) {
        let control = &self.controls.all[usize::from(id)];
        if status == SUCCESS || control.refused || control.selected.is_some() {
            return;
        }
        let output = self.layout().output(control.seat, control.point).unwrap();
        let from = control.began.saturating_sub(RECOVERY);
        let was_troubled = self.troubled[output.device] >= from;
        let was_rebound = self.layouts(from, self.now).any(|layout| {
            !layout.has_seat(control.seat)
                || layout.output(control.seat, control.point) != Some(output)
        });
        let latest_move = |other: &Control| other.sends.last().copied().unwrap_or(other.began);
        let crowd = self
            .controls
            .all
            .iter()
            .filter(|other| control.began < latest_move(other) + CROWDING)
            .count();
        // A pulse does not begin until its end is on disk.
        let lacked_disk = self.code_of(id) == Some(PULSE_ON) && self.disk_troubled() >= Some(from);
        assert!(
            was_troubled
                || was_rebound
                || crowd > 1
                || lacked_disk
                || self.met_a_close(control, output.device),
            "control {id} failed for no reason: {control:?}"
        );
    }

    pub(super) fn judge_controls(&mut self) {
        for (id, control) in self.controls.all.iter().enumerate() {
            let Some((answered, status)) = control.answer else {
                continue;
            };
            let feat = match status {
                SUCCESS if control.selected.is_some() => {
                    self.check_select_stood_alone(id, control);
                    Feat::SelectOperate
                }
                SUCCESS => Feat::DirectOperate,
                // The protocol gives an operate that follows its select too late the same status.
                TIMEOUT
                    if control.selected.is_some()
                        && answered >= control.began + SELECT_TIMEOUT
                        && !control.forwarded =>
                {
                    Feat::ControlFailed
                }
                TIMEOUT => {
                    let may_have_gone =
                        control.forwarded || control.interrupted || self.was_cut(control, answered);
                    assert!(
                        may_have_gone,
                        "control {id} timed out, but was never sent: {control:?}"
                    );
                    Feat::ControlTimedOut
                }
                _ => {
                    assert!(
                        control.acts <= control.forgotten,
                        "control {id} failed, but acted: {control:?}"
                    );
                    Feat::ControlFailed
                }
            };
            self.feats.push(feat);
        }
    }

    /// The host cannot know whether what it wrote to a line as it broke went out.
    fn was_cut(&self, control: &Control, answered: Millis) -> bool {
        let outputs = self
            .layouts(control.began, answered)
            .filter_map(|layout| layout.output(control.seat, control.point));
        let lines: Vec<usize> = outputs.map(|output| DEVICES[output.device].line).collect();
        let mut devices = lines.iter().flat_map(|&line| devices_on(line));
        devices.any(|device| self.met_a_close(control, device))
            || self
                .controls
                .cuts
                .iter()
                .any(|(cut, line)| (control.began..=answered).contains(cut) && lines.contains(line))
    }

    /// The control reached the host at the very moment that its device closed the connection.
    fn met_a_close(&self, control: &Control, device: usize) -> bool {
        let line = DEVICES[device].line;
        let mut sends = control.sends.iter();
        sends.any(|&sent| self.controls.closes.contains(&(sent, line)))
    }

    /// An operate that succeeded shows that its select stood until then, so no other can have been
    /// granted meanwhile.
    fn check_select_stood_alone(&self, id: usize, control: &Control) {
        let stood = control.selected.unwrap() + 1..control.sends[0];
        for other in &self.controls.all {
            let same_output = SEATS[other.seat].station == SEATS[control.seat].station
                && other.point == control.point;
            let granted = other.selected_unheard.or(other.selected);
            let overlaps = granted.is_some_and(|granted| stood.contains(&granted));
            assert!(
                !(same_output && overlaps),
                "two selects stood: control {id}, {control:?}, and {other:?}"
            );
        }
    }
}
