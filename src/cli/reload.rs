//! Reloads the configuration on SIGHUP, or when its files change.

use std::sync::Arc;

use actix::Addr;
use tokio::signal::unix::Signal;

use super::run::Args;
use crate::actors::directory::Shared;
use crate::actors::host::{Host, Reload};
use crate::clock;
use crate::config::{Fingerprints, Loaded};

pub struct Reloader {
    pub args: Args,
    pub host: Addr<Host>,
    pub shared: Arc<Shared>,
    /// Every file that the latest attempt read or looked for.
    pub files: Fingerprints,
}

impl Reloader {
    pub async fn run(mut self, mut hangup: Signal) {
        let mut seen = self.files.clone();
        loop {
            let next_look = self
                .shared
                .fleet()
                .plan
                .watch
                .map(|interval| clock::mono() + interval);
            tokio::select! {
                _ = hangup.recv() => {}
                () = clock::until(next_look) => {
                    // A file must be the same at two looks, so that one which is half written is not taken.
                    let earlier = std::mem::replace(&mut seen, self.files.retake());
                    if seen == self.files || seen != earlier {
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
                errors
                    .lines()
                    .for_each(|error| tracing::error!("{}", error.trim_start_matches("error: ")));
                tracing::error!("the reload was refused, and nothing has changed");
                stats.reload_failures.increment();
            }
        }
    }

    async fn try_reload(&mut self) -> Result<(), String> {
        let args = self.args.clone();
        let Loaded { plan, files } = tokio::task::spawn_blocking(move || args.load())
            .await
            .map_err(|error| error.to_string())?;
        self.files = files;
        let plan = self.args.adjust(plan).map_err(|error| error.to_string())?;
        self.host
            .send(Reload(plan))
            .await
            .map_err(|error| error.to_string())?
            .map_err(|error| error.to_string())
    }
}
