//! `run`: serves a configuration until it is told to stop.

use std::fmt::Write;
use std::mem::ManuallyDrop;
use std::net::{Ipv4Addr, SocketAddr};
use std::path::{Path, PathBuf};
use std::process::ExitCode;
use std::time::Duration;

use actix::{Arbiter, System};
use tokio::signal::unix::{SignalKind, signal};

use super::reload::Reloader;
use super::{Error, Outcome, check, print};
use crate::actors::directory::Fleet;
use crate::actors::host::{Host, Stop, threads_respond};
use crate::config::plan::Plan;
use crate::config::{self, Loaded, shards};
use crate::wires::{Wire, tcp};
use crate::{http, logging};

/// Channels named at start-up; the rest are counted.
const CHANNELS_SHOWN: usize = 12;

#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
enum LogFormat {
    Text,
    Json,
}

#[derive(Clone, clap::Args)]
pub struct Args {
    #[arg(required_unless_present = "demo")]
    config: Option<PathBuf>,
    /// Serve the built-in demonstration substation
    #[arg(long, conflicts_with = "config")]
    demo: bool,
    /// Serve only this shard: a number, or a pod name that ends in one
    #[arg(long, env = "DNP3_HOST_SHARD", value_parser = ordinal)]
    shard: Option<usize>,
    /// Start even if outstations that now belong to another shard have unreported events here, and discard those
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

fn ordinal(text: &str) -> Result<usize, String> {
    text.rsplit('-')
        .next()
        .and_then(|digits| digits.parse().ok())
        .ok_or("give a number, or a name such as dnp3-host-2".into())
}

impl Args {
    pub(super) fn load(&self) -> Loaded {
        self.config.as_deref().map_or_else(
            || config::parse(config::DEMO, "the demo", Path::new("")),
            config::load,
        )
    }

    /// The plan as the flags leave it.
    pub(super) fn adjust(&self, plan: Result<Plan, Vec<config::Problem>>) -> Result<Plan, Error> {
        let mut plan = plan.map_err(Error::Config)?;
        plan.http.listen = self.http.unwrap_or(plan.http.listen);
        plan.state_dir = self.state_dir.clone().or(plan.state_dir);
        if !plan.http.listen.ip().is_loopback() && plan.http.token.is_none() {
            return Err(
                "an HTTP listener beyond loopback needs a token; add `http.token_file`"
                    .to_string()
                    .into(),
            );
        }
        plan.warnings
            .iter()
            .for_each(|warning| tracing::warn!("{warning}"));
        Ok(match self.shard {
            Some(shard) => shards::select(plan, shard)?,
            None => plan,
        })
    }
}

pub(super) fn run(args: Args) -> Outcome {
    let logs = logging::init(args.log_format == LogFormat::Json);
    // Taking a large fleet apart actor by actor would only delay the exit.
    let outcome = ManuallyDrop::new(System::new()).block_on(serve(args));
    drop(logs);
    outcome
}

async fn serve(args: Args) -> Outcome {
    // Listening comes first, so that a signal during a long start-up is not lost or fatal.
    let (mut terminate, mut interrupt) = (
        signal(SignalKind::terminate())?,
        signal(SignalKind::interrupt())?,
    );
    let hangup = signal(SignalKind::hangup())?;
    // A file size limit then makes a write fail, like a full disk, instead of ending the process.
    let _file_too_large = signal(SignalKind::from_raw(libc::SIGXFSZ))?;
    let Loaded { plan, files } = args.load();
    let plan = args.adjust(plan)?;
    raise_descriptor_limit(&plan);
    let listen = plan.http.listen;
    let listener = tcp::bind(listen).and_then(tokio::net::TcpListener::from_std);
    let listener = listener.map_err(|error| {
        format!(
            "the HTTP listener cannot use {listen}: {error}; free the port, or change http.listen"
        )
    })?;
    let count = plan
        .threads
        .unwrap_or_else(|| std::thread::available_parallelism().map_or(1, usize::from));
    let threads: Vec<_> = (0..count).map(|_| Arbiter::new().handle()).collect();
    let (host, shared) =
        Host::launch(plan, threads, args.abandon_moved).map_err(|error| error.to_string())?;
    // A thread works in order. By its first answer it has made every actor, and by its second each has read its state.
    for _ in 0..2 {
        threads_respond(&shared, Duration::from_secs(600)).await;
    }
    shared.stats.ready.set(1);
    // Nobody may be reading the output, and that is no reason not to serve.
    let _ = print(banner(&shared.fleet(), listener.local_addr()?));
    actix::spawn(http::serve(listener, shared.clone()));
    tokio::select! {
        _ = terminate.recv() => {}
        _ = interrupt.recv() => {}
        () = Reloader { args, host: host.clone(), shared, files }.run(hangup) => {}
    }
    tracing::info!("stopping");
    let _ = host.send(Stop).await;
    Ok(ExitCode::SUCCESS)
}

fn raise_descriptor_limit(plan: &Plan) {
    // A listener, and a connection for each master address on it. Masters that connect for each outstation need more.
    let masters: std::collections::HashSet<_> = plan
        .outstations
        .iter()
        .flat_map(|o| &o.masters)
        .map(|m| (&m.channel, m.address))
        .collect();
    let terminals: usize = plan
        .outstations
        .iter()
        .map(|outstation| outstation.terminals.len())
        .sum();
    let needed = (64 + plan.channels.len() + masters.len() + plan.sources.len() + terminals) as u64;
    match rlimit::increase_nofile_limit(u64::MAX) {
        Ok(limit) if limit < needed => tracing::warn!(
            limit,
            needed,
            "the configuration needs more file descriptors than the limit; raise it (ulimit -n, LimitNOFILE)"
        ),
        Ok(_) => {}
        Err(error) => tracing::warn!(%error, "the limit on file descriptors could not be raised"),
    }
}

/// What is listening, and a command to try.
fn banner(fleet: &Fleet, http: SocketAddr) -> String {
    let mut text = format!(
        "dnp3-host {} is serving {}.\n",
        env!("CARGO_PKG_VERSION"),
        Some(check::census(&fleet.plan))
            .filter(|all| !all.is_empty())
            .unwrap_or("nothing".into())
    );
    for channel in fleet.each_channel().take(CHANNELS_SHOWN) {
        let verb = if let Wire::Dial(_) = channel.plan.wire {
            "opens"
        } else {
            "listens on"
        };
        let _ = writeln!(
            text,
            "  channel {} {verb} {}",
            channel.plan.name,
            channel.plan.wire.url(channel.bound)
        );
    }
    if let Some(more @ 1..) = fleet.channels.len().checked_sub(CHANNELS_SHOWN) {
        let _ = writeln!(text, "  and {more} more channels");
    }
    let scheme = if fleet.plan.http.tls.is_some() {
        "https"
    } else {
        "http"
    };
    let _ = writeln!(
        text,
        "  the page, the API and /metrics are at {scheme}://{http}/"
    );
    let example = fleet.plan.outstations.iter().find_map(|outstation| {
        let master = &outstation.masters[0];
        let channel = fleet
            .channels
            .get(&master.channel)
            .filter(|channel| channel.plan.wire.tls().is_none())?;
        let reachable = channel.bound.map(|at| {
            if at.ip().is_unspecified() {
                SocketAddr::new(Ipv4Addr::LOCALHOST.into(), at.port())
            } else {
                at
            }
        })?;
        Some((
            channel.plan.wire.url(Some(reachable)),
            outstation.address,
            master.address.map_or(1, |address| address.0),
        ))
    });
    if let Some((url, outstation, master)) = example {
        let program = std::env::args().next().unwrap_or("dnp3-host".into());
        let _ = writeln!(
            text,
            "Try: {program} poll {url} --outstation {outstation} --master {master}"
        );
    }
    text
}
