//! `run`: serves a configuration until it is told to stop.

use std::collections::HashSet;
use std::mem::ManuallyDrop;
use std::net::SocketAddr;
use std::path::PathBuf;
use std::process::ExitCode;
use std::time::Duration;

use actix::{Arbiter, System};
use tokio::net::TcpListener;
use tokio::signal::unix::{SignalKind, signal};

use super::banner::banner;
use super::error::{CliError, CliResult};
use super::load::PlanLoader;
use super::output::print;
use super::reload::Reloader;
use crate::actors::host::{Host, Stop, threads_respond};
use crate::config::plan::Plan;
use crate::config::{self, Loaded};
use crate::wires::tcp;
use crate::{http, logging};

/// How long the threads may take over each stage of starting.
const START_TIMEOUT: Duration = Duration::from_secs(600);
/// File descriptors for what the plan does not count: the store, HTTP and the runtime.
const SPARE_DESCRIPTORS: usize = 64;

#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
enum LogFormat {
    Text,
    Json,
}

#[derive(clap::Args)]
pub struct RunArgs {
    #[arg(required_unless_present = "demo")]
    config: Option<PathBuf>,
    /// Serve the built-in demonstration substation
    #[arg(long, conflicts_with = "config")]
    demo: bool,
    /// Serve only this shard: a number, or a pod name that ends in one
    #[arg(long, env = "DNP3_HOST_SHARD", value_parser = ordinal)]
    shard: Option<usize>,
    /// Start even if outstations that now belong to another shard have unreported events here, and
    /// discard those
    #[arg(long)]
    abandon_moved: bool,
    /// In place of the configuration's http.listen
    #[arg(long, value_name = "ADDRESS", value_parser = config::http_address)]
    http: Option<SocketAddr>,
    /// In place of the configuration's state_dir
    #[arg(long, value_name = "FOLDER")]
    state_dir: Option<PathBuf>,
    #[arg(long, env = "DNP3_HOST_LOG_FORMAT", default_value = "text")]
    log_format: LogFormat,
}

fn ordinal(text: &str) -> Result<usize, &'static str> {
    let digits = text.rsplit('-').next().unwrap_or(text);
    digits
        .parse()
        .map_err(|_| "give a number, or a name such as dnp3-host-2")
}

pub(super) fn run(args: RunArgs) -> CliResult {
    let _log_guard = logging::init(args.log_format == LogFormat::Json);
    // Taking a large fleet apart actor by actor would only delay the exit.
    let system = ManuallyDrop::new(System::new());
    system.block_on(serve(args))
}

async fn serve(args: RunArgs) -> CliResult {
    // Listening comes first, so that a signal during a long start-up is not lost or fatal.
    let mut terminate = signal(SignalKind::terminate())?;
    let mut interrupt = signal(SignalKind::interrupt())?;
    let hangup = signal(SignalKind::hangup())?;
    // A file size limit then makes a write fail, like a full disk, instead of ending the process.
    let _file_too_large = signal(SignalKind::from_raw(libc::SIGXFSZ))?;

    let loader = PlanLoader {
        config: args.config,
        shard: args.shard,
        http: args.http,
        state_dir: args.state_dir,
    };
    let Loaded { plan, files } = loader.load();
    let plan = loader.adjust(plan)?;
    raise_descriptor_limit(&plan);
    let listener = bind_http(plan.http.listen)?;

    let mut threads = Vec::new();
    for _ in 0..plan.threads.unwrap_or_else(cores) {
        threads.push(Arbiter::new().handle());
    }
    let (host, shared) =
        Host::launch(plan, threads, args.abandon_moved).map_err(CliError::other)?;
    // A thread works in order. By its first answer it has made every actor, and by its second each
    // has read its state.
    for _ in 0..2 {
        threads_respond(&shared, START_TIMEOUT).await;
    }
    shared.stats.ready.set(1);
    // Nobody may be reading the output, and that is no reason not to serve.
    let _ = print(banner(&shared.fleet(), listener.local_addr()?));
    actix::spawn(http::serve(listener, shared.clone()));

    let reloader = Reloader {
        loader,
        host: host.clone(),
        shared,
        files,
    };
    tokio::select! {
        _ = terminate.recv() => {}
        _ = interrupt.recv() => {}
        () = reloader.run(hangup) => {}
    }
    tracing::info!("stopping");
    // This fails only if the host has stopped already.
    let _ = host.send(Stop).await;
    Ok(ExitCode::SUCCESS)
}

fn cores() -> usize {
    std::thread::available_parallelism().map_or(1, usize::from)
}

fn bind_http(address: SocketAddr) -> Result<TcpListener, CliError> {
    tcp::bind(address)
        .and_then(TcpListener::from_std)
        .map_err(|cause| CliError::HttpListener { address, cause })
}

/// A listener for each channel, and a connection for each master address on it. Masters that
/// connect for each outstation need more.
fn descriptors_needed(plan: &Plan) -> usize {
    let mut masters = HashSet::new();
    let mut terminals = 0;
    for outstation in &plan.outstations {
        for master in &outstation.masters {
            masters.insert((&master.channel, master.address));
        }
        terminals += outstation.terminals.len();
    }
    SPARE_DESCRIPTORS + plan.channels.len() + masters.len() + plan.sources.len() + terminals
}

fn raise_descriptor_limit(plan: &Plan) {
    let needed = descriptors_needed(plan) as u64;
    match rlimit::increase_nofile_limit(u64::MAX) {
        Ok(limit) if limit < needed => tracing::warn!(
            limit,
            needed,
            "the configuration needs more file descriptors than the limit; raise it \
             (ulimit -n, LimitNOFILE)"
        ),
        Ok(_) => {}
        Err(error) => tracing::warn!(%error, "the limit on file descriptors could not be raised"),
    }
}
