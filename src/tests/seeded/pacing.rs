//! The times of one connection: whether the host keeps its delays, and whether it has fallen idle.

use super::Millis;
use super::habits::Habit;
use super::scene::Scene;

/// Shorter than any period of polls.
const IDLE_LIMIT: Millis = 200;
/// The rig lets a new host run for this long before the scene's time goes on.
const HEAD_START: Millis = 1;

pub struct Pacing {
    /// The host opened it no earlier than this.
    opened: Millis,
    /// When the latest request had its reply, if it has had one.
    replied: Option<Millis>,
    /// When anything last went either way.
    used: Millis,
}

impl Pacing {
    pub fn new(opened: Millis) -> Self {
        Self {
            opened,
            replied: None,
            used: opened,
        }
    }

    /// A request is seen at the end of the step in which it went, so never too early.
    pub fn handle_request(&mut self, scene: &mut Scene, line: usize) {
        let now = scene.now();
        let habits = scene.model.habits().clone();
        assert!(
            now + HEAD_START >= self.opened + habits.connect_delay(),
            "a request came within the delay of a connection opened after {}",
            self.opened
        );
        if habits.has(Habit::ConnectDelay) {
            scene.model.meet(Habit::ConnectDelay);
        }
        // After a fault, what was sent last may not be the reply that the host was waiting for.
        let replied = self.replied.take();
        if let Some(replied) = replied.filter(|_| scene.model.is_line_calm(line)) {
            assert!(
                now >= replied + habits.request_delay(),
                "a request came within the delay of the reply at {replied}"
            );
            if habits.has(Habit::RequestDelay) {
                scene.model.meet(Habit::RequestDelay);
            }
        }
    }

    pub fn handle_reply(&mut self, now: Millis) {
        self.replied.get_or_insert(now);
    }

    pub fn handle_traffic(&mut self, now: Millis) {
        self.used = now;
    }

    /// A connection whose request is unanswered is not idle.
    pub fn is_idle(&self, now: Millis) -> bool {
        self.replied.is_some() && now >= self.used + IDLE_LIMIT
    }
}
