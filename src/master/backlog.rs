//! Tells a backlog that is draining from a device that gives the same events for ever.

use super::passed::is_same_event;
use crate::protocol::app::Measurement;
use crate::protocol::point::Classes;

/// Polls in a row that may bring only known events. A lost confirm causes one.
const MAX_KNOWN_REPEATS: u32 = 3;
/// Polls in a row that may begin alike with events that pass for new. Without times, the backlog of
/// a chattering input looks just so.
const MAX_LIKE_REPEATS: u32 = 32;

/// How the latest polls of some classes began.
struct Front {
    classes: Classes,
    events: Vec<Measurement>,
    repeats: u32,
    has_news: bool,
}

#[derive(Default)]
pub(super) struct Backlog {
    fronts: Vec<Front>,
}

impl Backlog {
    /// A poll of `classes` is complete and confirmed, and the device says that it has more. `events`
    /// are those of its first fragment that had any.
    pub fn mark_polled(
        &mut self,
        classes: Classes,
        events: Option<Vec<Measurement>>,
        has_news: bool,
    ) {
        let mut fronts = self.fronts.iter();
        let position = fronts.position(|front| front.classes == classes);
        let earlier = position.map(|position| self.fronts.swap_remove(position));
        let Some(events) = events else { return };
        let repeats = match earlier {
            Some(earlier) if begins_with(&events, &earlier.events) => {
                earlier.repeats.saturating_add(1)
            }
            _ => 0,
        };
        self.fronts.push(Front {
            classes,
            events,
            repeats,
            has_news,
        });
    }

    pub fn mark_drained(&mut self) {
        self.fronts.clear();
    }

    /// Confirms release nothing, so asking again at once would bring nothing.
    pub fn is_stuck(&self) -> bool {
        self.fronts.iter().any(|front| {
            let limit = if front.has_news {
                MAX_LIKE_REPEATS
            } else {
                MAX_KNOWN_REPEATS
            };
            front.repeats >= limit
        })
    }
}

/// A device that releases nothing adds its new events behind the old.
fn begins_with(events: &[Measurement], earlier: &[Measurement]) -> bool {
    let mut pairs = events.iter().zip(earlier);
    events.len() >= earlier.len() && pairs.all(|(one, other)| is_same_event(one, other))
}
