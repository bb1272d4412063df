use super::Durability::{NotStored, Stored};
use super::JournalOutput::{Rewrite, Tell};
use super::*;

/// A journal whose waiters are numbers.
struct Bench {
    journal: Journal<u8>,
    now: Instant,
}

impl Bench {
    fn new() -> Self {
        Self {
            journal: Journal::new(7),
            now: Instant::now(),
        }
    }

    fn commit(&mut self, outstation: &str, content: Content, waiter: Option<u8>) {
        self.journal.handle_commit(
            self.now,
            Commit {
                outstation: outstation.into(),
                content,
                waiter,
            },
        );
    }

    fn wait(&mut self, millis: u64) {
        self.now += Duration::from_millis(millis);
        self.journal.handle_timeout(self.now);
    }

    /// The next batch, as its sequence number and what it does to whom.
    fn batch(&mut self) -> Option<String> {
        let batch = self.journal.poll_batch(self.now)?;
        let mut text = batch.sequence.to_string();
        for (outstation, content) in batch.contents {
            let verb = match content {
                Content::Changes(_) => "change",
                Content::Whole(_) => "replace",
                Content::Gap => "gap",
                Content::Owed(_) => "owe",
                Content::Removed => "remove",
            };
            text += &format!(", {verb} {outstation}");
        }
        Some(text)
    }

    fn written(&mut self, durability: Durability) -> Vec<JournalOutput<u8>> {
        self.journal.handle_written(self.now, durability);
        self.outputs()
    }

    fn outputs(&mut self) -> Vec<JournalOutput<u8>> {
        std::iter::from_fn(|| self.journal.poll_output()).collect()
    }
}

fn changes(count: usize) -> Content {
    let change = MasterChange::Losses(Default::default());
    Content::Changes(SavedChanges {
        masters: vec![(0, vec![change; count])],
        ..SavedChanges::default()
    })
}

fn whole() -> Content {
    Content::Whole(Saved::default())
}

#[test]
fn commits_are_gathered_unless_someone_waits_and_batches_are_numbered_on() {
    let mut bench = Bench::new();
    bench.commit("a", changes(1), None);
    assert_eq!(bench.batch(), None);
    bench.commit("b", changes(1), Some(1));
    assert_eq!(bench.batch().unwrap(), "8, change a, change b");
    bench.commit("a", changes(1), None);
    assert_eq!(bench.written(Stored), [Tell(1, Stored)]);
    bench.wait(100);
    assert_eq!(bench.batch().unwrap(), "9, change a");
}

#[test]
fn an_empty_commit_is_stored_when_those_before_it_are() {
    let mut bench = Bench::new();
    bench.commit("a", changes(1), Some(1));
    bench.batch();
    bench.commit("a", Content::Changes(SavedChanges::default()), Some(2));
    assert_eq!(bench.written(NotStored), [Tell(1, NotStored)]);
    assert_eq!(bench.batch(), None);
    assert_eq!(bench.outputs(), [Tell(2, NotStored)]);
}

#[test]
fn a_write_that_takes_five_seconds_is_a_failing_store_until_it_ends() {
    let mut bench = Bench::new();
    bench.commit("a", changes(1), Some(1));
    bench.batch();
    bench.wait(4999);
    bench.commit("b", changes(1), Some(2));
    assert!(!bench.journal.is_failing());
    bench.wait(1);
    bench.commit("c", changes(1), Some(3));
    assert!(bench.journal.is_failing());
    assert_eq!(
        bench.outputs(),
        [Tell(1, NotStored), Tell(2, NotStored), Tell(3, NotStored)]
    );
    assert_eq!(bench.written(Stored), []);
    assert!(!bench.journal.is_failing());
    assert_eq!(bench.batch().unwrap(), "9, change b, change c");
}

#[test]
fn a_removal_in_a_failed_batch_is_made_again_once_the_others_are_whole() {
    let mut bench = Bench::new();
    bench.commit("gone", changes(1), None);
    bench.commit("gone", Content::Removed, None);
    bench.commit("heir", whole(), Some(1));
    assert_eq!(
        bench.batch().unwrap(),
        "8, change gone, replace heir, remove gone"
    );
    bench.written(NotStored);
    bench.wait(1000);
    assert_eq!(bench.batch().unwrap(), "9");
    assert_eq!(bench.written(Stored), [Rewrite("heir".into())]);
    assert_eq!(bench.batch(), None);
    bench.commit("heir", whole(), Some(2));
    assert_eq!(bench.batch().unwrap(), "10, replace heir, remove gone");
    assert!(bench.journal.is_failing());
    bench.written(Stored);
    assert!(!bench.journal.is_failing());
}

#[test]
fn a_backlog_past_its_limit_is_given_up_for_a_rewrite() {
    let mut bench = Bench::new();
    bench.commit("a", changes(MAX_BACKLOG), None);
    for waiter in [1, 2] {
        bench.commit("a", changes(1), Some(waiter));
    }
    assert_eq!(bench.outputs(), [Tell(1, NotStored), Tell(2, NotStored)]);
    assert_eq!(bench.journal.backlog(), MAX_BACKLOG + 2);
    assert_eq!(bench.batch().unwrap(), "8, change a");
    bench.written(Stored);
    assert!(bench.journal.is_failing());
    assert_eq!(bench.batch(), None);
    bench.wait(1000);
    assert_eq!(bench.batch().unwrap(), "9");
    assert_eq!(bench.written(Stored), [Rewrite("a".into())]);
}

#[test]
fn a_slow_probe_is_followed_by_the_rewrite_and_not_by_another() {
    let mut bench = Bench::new();
    bench.commit("a", changes(1), Some(1));
    bench.batch();
    bench.written(NotStored);
    bench.wait(1000);
    assert_eq!(bench.batch().unwrap(), "9");
    bench.wait(2000);
    assert_eq!(bench.written(Stored), [Rewrite("a".into())]);
    bench.commit("a", whole(), None);
    assert_eq!(bench.batch().unwrap(), "10, replace a");
}
