//! The whole host under seeded faults, judged by a model that shares no logic with it.
//!
//! Each seed picks a site and some kinds of fault, runs a storm of them, and then waits for all to
//! be well again. Devices and masters are state machines that the test steps, so they outlive a
//! restart of the host.
//!
//! | Variable | Meaning |
//! |---|---|
//! | `SEED=n` | Runs that seed alone, with a transcript |
//! | `SEEDS=n`, `FIRST_SEED=n` | How many seeds to run, and from which |

/// Writes a line of the transcript.
macro_rules! note {
    ($now:expr, $($text:tt)*) => {
        if $crate::tests::seeded::TRANSCRIBING.get() {
            println!("{:>6}  {}", $now, format_args!($($text)*));
        }
    };
}

mod codec;
mod dnp3_device;
mod habits;
mod host;
mod layout;
mod line;
mod link;
mod master;
mod merged;
mod modbus_device;
mod model;
mod on_demand;
mod operator;
mod pacing;
mod panel;
mod scans;
mod scene;
mod site;
mod wire;
mod world;

use std::cell::Cell;
use std::collections::BTreeMap;
use std::ops::Range;
use std::panic::catch_unwind;

use model::Feat;
use scene::Fault;
use world::World;

const DEFAULT_SEEDS: u64 = 80;
/// A run ends once this many seeds have failed.
const MAX_FAILURES: usize = 20;

thread_local! {
    static TRANSCRIBING: Cell<bool> = const { Cell::new(false) };
}

/// Simulated time since the seed began.
type Millis = u64;

fn variable(name: &str) -> Option<u64> {
    let text = std::env::var(name).ok()?;
    Some(
        text.parse()
            .unwrap_or_else(|_| panic!("{name} is not a number")),
    )
}

fn seeds() -> Range<u64> {
    if let Some(seed) = variable("SEED") {
        return seed..seed + 1;
    }
    let first = variable("FIRST_SEED").unwrap_or(0);
    first..first + variable("SEEDS").unwrap_or(DEFAULT_SEEDS)
}

#[test]
fn nothing_untrue_reaches_a_master() {
    if let Some(seed) = variable("SEED") {
        TRANSCRIBING.set(true);
        World::new(seed).run();
        return;
    }

    let count = seeds().end - seeds().start;
    let mut faults = BTreeMap::<Fault, u64>::new();
    let mut feats = BTreeMap::<Feat, u64>::new();
    let mut failed = Vec::new();
    for seed in seeds() {
        let Ok(scene) = catch_unwind(|| World::new(seed).run()) else {
            println!("Seed {seed} failed. Replay it with SEED={seed} cargo test seeded");
            failed.push(seed);
            assert!(
                failed.len() < MAX_FAILURES,
                "these seeds failed, and no more were tried: {failed:?}"
            );
            continue;
        };
        for fault in scene.struck {
            *faults.entry(fault).or_default() += 1;
        }
        for feat in scene.model.feats {
            *feats.entry(feat).or_default() += 1;
        }
    }
    println!("{count} seeds\n{faults:?}\n{feats:?}");
    assert!(failed.is_empty(), "these seeds failed: {failed:?}");

    // A simulation in which nothing happens would pass too.
    if count >= DEFAULT_SEEDS {
        for fault in Fault::all() {
            assert!(faults.contains_key(&fault), "no seed had {fault:?}");
        }
        for feat in Feat::all() {
            assert!(feats.contains_key(&feat), "no seed had {feat:?}");
        }
    }
}
