//! A master's side of one control: the select, the operate, and its retries.

use super::Millis;
use super::codec::{Command, DIRECT_OPERATE, OPERATE, SELECT, SUCCESS};
use super::scene::Scene;

/// A retry comes no later than this after the control began, and so within the host's repeat
/// window.
const LIFETIME: Millis = 7000;
/// The host answers within this, whatever the device does, if its source has no delays.
const ANSWER_LIMIT: Millis = 2500;

#[derive(Clone, Copy, PartialEq)]
enum Phase {
    Select,
    Selecting,
    Operate,
    Operating,
    Done,
}

pub enum Order {
    /// A request with a new sequence number.
    Send { function: u8, objects: Vec<u8> },
    /// The latest request, unchanged.
    Retry,
}

pub struct Operator {
    control: u16,
    point: u16,
    /// `None` for an analog output.
    code: Option<u8>,
    /// `OPERATE` or `DIRECT_OPERATE`.
    function: u8,
    phase: Phase,
    next_move: Millis,
    expiry: Millis,
    /// When the request that has had no answer yet first went on this connection.
    unanswered_since: Option<Millis>,
}

impl Operator {
    pub fn new(scene: &mut Scene, seat: usize, point: usize, selects: bool) -> Self {
        let control = scene.model.begin_control(seat, point);
        Self {
            control,
            code: scene.model.code_of(control),
            point: point as u16,
            function: if selects { OPERATE } else { DIRECT_OPERATE },
            phase: if selects {
                Phase::Select
            } else {
                Phase::Operate
            },
            next_move: scene.now(),
            expiry: scene.now() + LIFETIME,
            unanswered_since: None,
        }
    }

    pub fn is_done(&self, now: Millis) -> bool {
        self.phase == Phase::Done || self.expiry <= now
    }

    /// An answer is no longer owed on the connection that carried the request.
    pub fn release_host(&mut self) {
        self.unanswered_since = None;
    }

    pub fn poll_order(&mut self, scene: &mut Scene) -> Option<Order> {
        let now = scene.now();
        if let Some(since) = self.unanswered_since {
            assert!(
                now < since + ANSWER_LIMIT + 2 * scene.model.line_delays(),
                "control {} has had no answer since {since}",
                self.control
            );
        }
        if now < self.next_move {
            return None;
        }
        // Some masters retry while the host is still waiting for the device, and some never need
        // to.
        let patience = scene.pick(&[150, 500, 1200, ANSWER_LIMIT]);
        self.next_move = now + patience;
        let objects = Command {
            index: self.point,
            code: self.code,
            value: self.control,
            status: 0,
        }
        .encode();
        match self.phase {
            Phase::Select => {
                self.phase = Phase::Selecting;
                Some(Order::Send {
                    function: SELECT,
                    objects,
                })
            }
            Phase::Operate => {
                self.phase = Phase::Operating;
                Some(Order::Send {
                    function: self.function,
                    objects,
                })
            }
            Phase::Selecting | Phase::Operating => Some(Order::Retry),
            Phase::Done => None,
        }
    }

    /// The request has gone, and `first` says whether this connection had yet to carry it.
    pub fn handle_sent(&mut self, scene: &mut Scene, first: bool) {
        self.unanswered_since.get_or_insert(scene.now());
        if first && self.phase == Phase::Operating {
            scene.model.send_control(self.control);
        }
    }

    /// The model judges even an answer that is `lost` on its way to the master.
    pub fn handle_answer(&mut self, scene: &mut Scene, objects: &[u8], lost: bool) {
        let echo = Command::decode(objects).expect("the answer to a control does not echo it");
        assert_eq!(
            (echo.index, echo.value),
            (self.point, self.control),
            "the answer is to another control"
        );
        self.unanswered_since = None;
        match self.phase {
            Phase::Selecting if lost && echo.status == SUCCESS => {
                scene.model.lose_grant(self.control);
            }
            Phase::Selecting if lost => {}
            Phase::Selecting if echo.status == SUCCESS => {
                scene.model.grant_select(self.control);
                self.phase = Phase::Operate;
                self.next_move = scene.now() + scene.rng.u64(..700);
            }
            Phase::Selecting => {
                scene.model.deny_select(echo.status);
                self.phase = Phase::Done;
            }
            Phase::Operating => {
                scene.model.answer_control(self.control, echo.status);
                let asks_again = scene.rng.u8(..4) == 0;
                if !lost && !asks_again {
                    self.phase = Phase::Done;
                }
            }
            Phase::Select | Phase::Operate | Phase::Done => {}
        }
    }
}
