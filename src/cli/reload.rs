//! Reloads the configuration on SIGHUP, or when its files change.

use std::sync::Arc;

use actix::Addr;
use tokio::signal::unix::Signal;

use super::error::CliError;
use super::load::PlanLoader;
use crate::actors::directory::Shared;
use crate::actors::host::{Host, Reload};
use crate::clock;
use crate::config::{Fingerprints, Loaded};

pub struct Reloader {
    pub loader: PlanLoader,
    pub host: Addr<Host>,
    pub shared: Arc<Shared>,
    /// Every file that the latest attempt read or looked for.
    pub files: Fingerprints,
}

impl Reloader {
    /// Never ends.
    pub async fn run(mut self, mut hangup: Signal) {
        let mut seen = self.files.clone();
        loop {
            let watch = self.shared.fleet().plan.watch;
            let next_look = watch.map(|interval| clock::mono() + interval);
            tokio::select! {
                _ = hangup.recv() => {}
                () = clock::until(next_look) => {
                    let latest = self.files.retake();
                    let has_changed = latest != self.files;
                    // A file must be the same at two looks, or it may be half written.
                    let has_settled = latest == seen;
                    seen = latest;
                    if !has_changed || !has_settled {
                        continue;
                    }
                }
            }
            self.reload().await;
        }
    }

    async fn reload(&mut self) {
        let result = self.try_reload().await;
        let stats = &self.shared.stats;
        stats.last_reload_failed.set(result.is_err().into());
        match result {
            Ok(()) => {
                tracing::info!("reloaded the configuration");
                stats.reloads.increment();
            }
            Err(errors) => {
                for line in errors.to_string().lines() {
                    tracing::error!("{}", line.trim_start_matches("error: "));
                }
                tracing::error!("the reload was refused, and nothing has changed");
                stats.reload_failures.increment();
            }
        }
    }

    async fn try_reload(&mut self) -> Result<(), CliError> {
        let loader = self.loader.clone();
        let loading = tokio::task::spawn_blocking(move || loader.load());
        let Loaded { plan, files } = loading.await.map_err(CliError::other)?;
        // Kept even if the plan is refused, so that the same files are not tried at every look.
        self.files = files;
        let plan = self.loader.adjust(plan)?;
        let answer = self
            .host
            .send(Reload(plan))
            .await
            .map_err(CliError::other)?;
        answer.map_err(CliError::other)
    }
}
