//! Runs one task for each line of sources, and restarts those that a reload changes.

use std::collections::{BTreeMap, HashMap};
use std::panic::AssertUnwindSafe;
use std::sync::Arc;
use std::time::Duration;

use futures_util::FutureExt;
use tokio::sync::{mpsc, oneshot};

use super::outstations::Outstations;
use crate::actors::ActorKind;
use crate::actors::directory::{Fleet, Shared, SourceHandle};
use crate::config::plan::Plan;
use crate::sources::{self, Binding, Dispatch, Feed, Source, SourceStats, Tap};

/// Requests with controls that may wait for one line.
const MAX_DISPATCHES: usize = 64;
const PAUSE_AFTER_PANIC: Duration = Duration::from_secs(1);

/// What each outstation takes from one source.
type Takers = Vec<(Arc<str>, Vec<Binding>)>;
/// The sources of a line.
type Layout = Vec<(Arc<Source>, Takers)>;

struct Line {
    layout: Layout,
    dispatches: mpsc::Sender<Dispatch>,
    /// Dropping it ends the task.
    _running: oneshot::Sender<()>,
}

#[derive(Default)]
pub struct Lines(HashMap<String, Line>);

fn layouts(plan: &Plan) -> BTreeMap<String, Layout> {
    let mut takers: HashMap<&str, Takers> = HashMap::new();
    for outstation in &plan.outstations {
        for (position, source) in outstation.sources.iter().enumerate() {
            let bindings = outstation.points.bindings.iter().filter(|binding| binding.source == position);
            takers.entry(source).or_default().push((outstation.name().clone(), bindings.cloned().collect()));
        }
    }
    let mut layouts: BTreeMap<String, Layout> = BTreeMap::new();
    for source in &plan.sources {
        layouts
            .entry(source.line())
            .or_default()
            .push((source.clone(), takers.remove(&*source.name).unwrap_or_default()));
    }
    layouts
}

impl Lines {
    pub fn update(
        &mut self,
        shared: &Arc<Shared>,
        plan: &Plan,
        old: &Fleet,
        outstations: &Outstations,
    ) -> HashMap<Arc<str>, SourceHandle> {
        let (layouts, mut handles) = (layouts(plan), HashMap::new());
        self.0.retain(|name, line| layouts.get(name) == Some(&line.layout));
        for (number, (name, layout)) in layouts.into_iter().enumerate() {
            let kept = |source: &Source| old.sources.get(&source.name).map(|old| old.stats.clone());
            let stats: Vec<_> = layout.iter().map(|(source, _)| kept(source).unwrap_or_default()).collect();
            let line = self
                .0
                .entry(name)
                .or_insert_with(|| start(shared, number % shared.threads.len(), layout, &stats, outstations));
            for (device, ((source, _), stats)) in line.layout.iter().zip(stats).enumerate() {
                handles.insert(
                    source.name.clone(),
                    SourceHandle { source: source.clone(), stats, line: line.dispatches.clone(), device },
                );
            }
        }
        handles
    }
}

fn start(
    shared: &Arc<Shared>,
    thread: usize,
    layout: Layout,
    stats: &[Arc<SourceStats>],
    outstations: &Outstations,
) -> Line {
    let tap = |(outstation, bindings): &(Arc<str>, Vec<Binding>)| Tap {
        sink: Arc::new(outstations[outstation].points.clone()),
        bindings: bindings.clone(),
    };
    let feeds = layout
        .iter()
        .zip(stats)
        .map(|((source, takers), stats)| Feed::new(source.clone(), takers.iter().map(tap).collect(), stats.clone()));
    let (mut feeds, host): (Vec<_>, _) = (feeds.collect(), shared.clone());
    let ((dispatches, mut inbox), (running, stopped)) = (mpsc::channel(MAX_DISPATCHES), oneshot::channel());
    shared.threads[thread].spawn_fn(move || {
        let supervise = async move {
            while AssertUnwindSafe(sources::run(&mut feeds, &mut inbox)).catch_unwind().await.is_err() {
                host.note_panic(ActorKind::Source, &feeds[0].source.name);
                for feed in &mut feeds {
                    feed.mark_failed(&"its line was restarted").await;
                }
                tokio::time::sleep(PAUSE_AFTER_PANIC).await;
            }
        };
        actix::spawn(async {
            tokio::select! {
                biased;
                _ = stopped => {}
                () = supervise => {}
            }
        });
    });
    Line { layout, dispatches, _running: running }
}
