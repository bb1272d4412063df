//! Runs one task for each line of sources. A line lives on through a reload, and takes new sources
//! and bindings.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;

use tokio::sync::{mpsc, oneshot};

use crate::actors::directory::{Fleet, OutstationHandle, Shared, SourceHandle};
use crate::actors::line::{self, LineInput, LineSetup};
use crate::config::plan::Plan;
use crate::sources::{Binding, FeedSetup, Source, Subscriber};

struct RunningLine {
    /// The source that it was started for.
    model: Arc<Source>,
    inputs: mpsc::UnboundedSender<LineInput>,
    /// Resolves when its task has ended.
    ended: oneshot::Receiver<()>,
    /// What it was last told.
    setup: LineSetup,
}

/// Each by its wire.
#[derive(Default)]
pub struct RunningLines {
    running: BTreeMap<String, RunningLine>,
    /// Those that have been told to stop, and may still have their wire.
    stopping: HashMap<String, oneshot::Receiver<()>>,
    started: usize,
}

impl RunningLines {
    /// Stops the lines that the plan has no use for, and starts those that it lacks. They poll
    /// nothing new until they are configured.
    pub fn open(
        &mut self,
        shared: &Arc<Shared>,
        plan: &Plan,
        old: &Fleet,
    ) -> HashMap<Arc<str>, SourceHandle> {
        let wanted: HashMap<_, _> = plan
            .sources
            .iter()
            .map(|source| (source.line(), source))
            .collect();
        self.stop_where(|wire, line| match wanted.get(wire) {
            Some(source) => !source.can_share_line_with(&line.model),
            None => true,
        });
        let mut handles = HashMap::new();
        for source in &plan.sources {
            let wire = source.line();
            if !self.running.contains_key(&wire) {
                self.start(shared, &wire, source.clone());
            }
            let earlier = old.sources.get(&source.name);
            // An unchanged source keeps its allocation, by which the rest of the reload knows that
            // it is unchanged.
            let same = earlier
                .map(|earlier| &earlier.source)
                .filter(|earlier| *earlier == source);
            let handle = SourceHandle {
                source: same.unwrap_or(source).clone(),
                stats: earlier
                    .map(|earlier| earlier.stats.clone())
                    .unwrap_or_default(),
                line: self.running[&wire].inputs.clone(),
            };
            handles.insert(source.name.clone(), handle);
        }
        handles
    }

    /// Tells each line whose sources or outstations have changed.
    pub fn configure(&mut self, fleet: &Fleet) {
        let mut subscriptions = subscriptions(fleet);
        let mut setups: HashMap<String, LineSetup> = HashMap::new();
        for SourceHandle { source, stats, .. } in fleet.each_source() {
            let setup = setups.entry(source.line()).or_default();
            let mut subscribers = Vec::new();
            for (outstation, bindings) in subscriptions.remove(&source.name).unwrap_or_default() {
                subscribers.push(Subscriber {
                    position: setup.outstations.len(),
                    name: outstation.plan.name().clone(),
                    table: outstation.plan.table().clone(),
                    mapping: outstation.mapping.clone(),
                    bindings,
                });
                setup.outstations.push(outstation.points.clone());
            }
            setup.feeds.push(FeedSetup {
                source: source.clone(),
                stats: stats.clone(),
                subscribers,
            });
        }
        for (wire, line) in &mut self.running {
            let setup = setups.remove(wire).unwrap_or_default();
            if !is_same(&setup, &line.setup) {
                line.setup = setup.clone();
                let _ = line.inputs.send(LineInput::Configure(setup));
            }
        }
    }

    /// Stops every line, and returns what resolves as each has ended.
    pub fn stop(&mut self) -> Vec<oneshot::Receiver<()>> {
        self.stop_where(|_, _| true);
        self.stopping.drain().map(|(_, ended)| ended).collect()
    }

    fn stop_where(&mut self, is_unwanted: impl Fn(&str, &RunningLine) -> bool) {
        self.stopping
            .retain(|_, ended| ended.try_recv() == Err(oneshot::error::TryRecvError::Empty));
        for (wire, line) in self
            .running
            .extract_if(.., |wire, line| is_unwanted(wire, line))
        {
            let _ = line.inputs.send(LineInput::Stop);
            self.stopping.insert(wire, line.ended);
        }
    }

    fn start(&mut self, shared: &Arc<Shared>, wire: &str, model: Arc<Source>) {
        let (inputs, inbox) = mpsc::unbounded_channel();
        let (ending, ended) = oneshot::channel();
        let predecessor = self.stopping.remove(wire);
        let host = shared.clone();
        let source = model.clone();
        shared.threads[self.started % shared.threads.len()].spawn_fn(move || {
            actix::spawn(async move {
                line::run(host, source, inbox, predecessor).await;
                let _ = ending.send(());
            });
        });
        self.started += 1;
        self.running.insert(
            wire.into(),
            RunningLine {
                model,
                inputs,
                ended,
                setup: LineSetup::default(),
            },
        );
    }
}

/// An outstation that draws on a source, and its bindings to it.
type Subscription<'a> = (&'a OutstationHandle, Vec<Binding>);

/// By the source's name.
fn subscriptions(fleet: &Fleet) -> HashMap<&Arc<str>, Vec<Subscription<'_>>> {
    let mut subscriptions: HashMap<_, Vec<Subscription<'_>>> = HashMap::new();
    for outstation in fleet.each_outstation() {
        let mapping = &outstation.mapping;
        let mut by_source = vec![Vec::new(); mapping.sources.len()];
        for binding in mapping.bindings.iter() {
            by_source[binding.source].push(binding.clone());
        }
        for (source, bindings) in mapping.sources.iter().zip(by_source) {
            subscriptions
                .entry(&source.name)
                .or_default()
                .push((outstation, bindings));
        }
    }
    subscriptions
}

fn is_same(one: &LineSetup, other: &LineSetup) -> bool {
    let mut pairs = one.feeds.iter().zip(&other.feeds);
    one.feeds.len() == other.feeds.len() && pairs.all(|(one, other)| is_same_feed(one, other))
}

/// What a reload has not changed keeps its allocation.
fn is_same_feed(one: &FeedSetup, other: &FeedSetup) -> bool {
    let mut pairs = one.subscribers.iter().zip(&other.subscribers);
    Arc::ptr_eq(&one.source, &other.source)
        && one.subscribers.len() == other.subscribers.len()
        && pairs.all(|(one, other)| Arc::ptr_eq(&one.mapping, &other.mapping))
}
