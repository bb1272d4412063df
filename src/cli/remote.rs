//! What `poll` and `operate` share: the options that say how to reach an outstation.

use std::path::PathBuf;
use std::time::Duration;

use super::error::{CliError, CliResult};
use super::master_link::MasterLink;
use crate::config::scalars::{Many, address};
use crate::config::{TlsKeys, serial_path, tls_from_files};
use crate::master::{Duty, Note, Options, Report};
use crate::protocol::link::{Address, ConfirmMode};
use crate::units::{Timeout, choose};
use crate::wires::modem::{Modem, Script};
use crate::wires::{Dial, Parity, Scheme, Serial, Target};

const DNP3_PORT: u16 = 20_000;
/// So long that another integrity poll comes only if the outstation restarts or overflows.
const INTEGRITY_PERIOD: Duration = Duration::from_secs(366 * 24 * 3600);

#[derive(clap::Args)]
pub struct Remote {
    /// tcp://HOST:PORT, tls://HOST:PORT, udp://HOST:PORT or serial:///dev/ttyUSB0
    url: String,
    /// The outstation's link address
    #[arg(short, long, default_value = "10", value_parser = address)]
    outstation: Address,
    /// The master address to speak as. The outstation's real master must not be using it
    #[arg(short, long, default_value = "1", value_parser = address)]
    master: Address,
    /// How long to wait for the connection and for each response
    #[arg(long, default_value = "6s", value_parser = Timeout::parse)]
    timeout: Timeout,
    #[arg(long, default_value_t = 9600, help_heading = "Serial")]
    #[arg(value_parser = clap::value_parser!(u32).range(50..))]
    baud: u32,
    /// none, even or odd
    #[arg(long, default_value = "none", value_parser = parity, help_heading = "Serial")]
    parity: Parity,
    #[arg(long, default_value_t = 1, help_heading = "Serial")]
    #[arg(value_parser = clap::value_parser!(u8).range(1..=2))]
    stop_bits: u8,
    /// Have the driver switch an RS-485 transceiver
    #[arg(long, help_heading = "Serial")]
    rs485: bool,
    /// A modem script to run first, such as 'ABORT BUSY ATD5550100 CONNECT'
    #[arg(long, value_name = "SCRIPT", value_parser = Script::parse, help_heading = "Serial")]
    modem: Option<Script>,
    /// Our certificate
    #[arg(
        long,
        visible_alias = "cert",
        value_name = "FILE",
        help_heading = "TLS"
    )]
    certificate: Option<PathBuf>,
    #[arg(long, value_name = "FILE", help_heading = "TLS")]
    key: Option<PathBuf>,
    /// The authority that signed the outstation's certificate
    #[arg(long, value_name = "FILE", help_heading = "TLS")]
    ca: Vec<PathBuf>,
    /// The outstation's own certificate, to trust as it is
    #[arg(long, value_name = "FILE", help_heading = "TLS")]
    pinned: Vec<PathBuf>,
    /// The name that its certificate must have, if not the host in the URL
    #[arg(long, value_name = "NAME", help_heading = "TLS")]
    server_name: Option<String>,
    /// The local address, for an outstation that sends to a fixed port
    #[arg(long, value_name = "ADDRESS", help_heading = "UDP")]
    bind: Option<std::net::SocketAddr>,
}

fn parity(text: &str) -> Result<Parity, String> {
    choose(text, Parity::ALL.map(|parity| (parity, parity.name())))
}

pub(super) fn block_on(command: impl Future<Output = CliResult>) -> CliResult {
    tokio::runtime::Builder::new_current_thread()
        .enable_all()
        .build()?
        .block_on(command)
}

impl Remote {
    pub fn timeout(&self) -> Duration {
        *self.timeout
    }

    /// `poll` is the period of event polls.
    pub(super) async fn open(&self, duty: Duty, poll: Duration) -> Result<MasterLink, CliError> {
        let options = Options {
            master: self.master,
            outstation: self.outstation,
            duty,
            timeout: *self.timeout,
            poll,
            integrity: INTEGRITY_PERIOD,
            polls: [].into(),
            retries: 0,
            resets_link: false,
            link_confirm: ConfirmMode::Never,
        };
        let dial = self.dial()?;
        let opened = MasterLink::open(&dial, options).await;
        opened.map_err(|cause| CliError::CannotOpen {
            url: self.url.clone(),
            cause,
        })
    }

    /// The next report, with any failure put into words.
    pub(super) async fn next(&self, link: &mut MasterLink) -> Result<Report, CliError> {
        let Self {
            url,
            outstation,
            master,
            ..
        } = self;
        match link.next().await {
            Ok(Report::Failed(failure)) => Err(CliError::Other(format!(
                "outstation {outstation} at {url}, asked as master {master}: {failure}; \
                 check --outstation and --master"
            ))),
            // What cannot be shown is told of, and costs nothing else.
            Ok(Report::Noted(note @ Note::Unread(_))) => {
                eprintln!("warning: {note}");
                Ok(Report::Noted(note))
            }
            Ok(report) => Ok(report),
            Err(cause) => Err(CliError::Connection {
                url: url.clone(),
                cause,
            }),
        }
    }

    fn dial(&self) -> Result<Dial, CliError> {
        match serial_path(&self.url) {
            Some(path) => Ok(self.serial_dial(path)),
            None => self.network_dial(),
        }
    }

    fn serial_dial(&self, path: &str) -> Dial {
        let modem = self.modem.clone().map(|connect| Modem {
            init: Script::default(),
            connect,
        });
        Dial::Serial(Serial {
            parity: self.parity,
            stop_bits: self.stop_bits,
            rs485: self.rs485,
            modem,
            ..Serial::plain(path.into(), self.baud)
        })
    }

    fn network_dial(&self) -> Result<Dial, CliError> {
        let url = if self.url.contains("://") {
            self.url.clone()
        } else {
            format!("tcp://{}", self.url)
        };
        let target = Target::parse(&url, DNP3_PORT).map_err(CliError::other)?;
        let keys = TlsKeys {
            certificate: self.certificate.clone(),
            key: self.key.clone(),
            ca: Many(self.ca.clone()),
            pinned: Many(self.pinned.clone()),
            server_name: self.server_name.clone(),
        };
        let tls = if target.scheme == Scheme::Tls {
            Some(tls_from_files(&keys).map_err(CliError::other)?)
        } else if keys == TlsKeys::default() {
            None
        } else {
            return Err(CliError::CertificatesWithoutTls);
        };
        Ok(Dial::Network {
            targets: vec![target],
            tls,
            bind: self.bind,
        })
    }
}
