//! Loads a configuration for a command.

use std::io::{self, Write};
use std::net::SocketAddr;
use std::path::{Path, PathBuf};

use super::error::CliError;
use crate::config::plan::Plan;
use crate::config::{self, Loaded, Problem, shards};

/// The plan as its file gives it. Warnings go to stderr.
pub fn load(path: &Path) -> Result<Plan, CliError> {
    let plan = config::load(path).plan.map_err(CliError::Config)?;
    for warning in &plan.warnings {
        writeln!(io::stderr(), "warning: {warning}")?;
    }
    Ok(plan)
}

/// Where `run` gets its plan, at the start and at each reload, and the flags that override it.
#[derive(Clone)]
pub struct PlanLoader {
    /// `None` for the built-in demonstration.
    pub config: Option<PathBuf>,
    pub shard: Option<usize>,
    pub http: Option<SocketAddr>,
    pub state_dir: Option<PathBuf>,
}

impl PlanLoader {
    /// Reads the files, which may take long.
    pub fn load(&self) -> Loaded {
        match &self.config {
            Some(path) => config::load(path),
            None => config::parse(config::DEMO, "the demo", Path::new("")),
        }
    }

    /// The plan as the flags leave it. Warnings go to the log.
    pub fn adjust(&self, plan: Result<Plan, Vec<Problem>>) -> Result<Plan, CliError> {
        let mut plan = plan.map_err(CliError::Config)?;
        plan.http.listen = self.http.unwrap_or(plan.http.listen);
        plan.state_dir = self.state_dir.clone().or(plan.state_dir);
        // The file has been checked for this, but `--http` may have moved the listener.
        if !plan.http.listen.ip().is_loopback() && plan.http.token.is_none() {
            return Err(CliError::TokenNeeded);
        }
        for warning in &plan.warnings {
            tracing::warn!("{warning}");
        }
        match self.shard {
            Some(shard) => shards::select(plan, shard).map_err(CliError::other),
            None => Ok(plan),
        }
    }
}
