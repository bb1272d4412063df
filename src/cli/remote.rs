//! What `poll` and `operate` share: the options that say how to reach an outstation.

use std::path::PathBuf;
use std::time::Duration;

use super::master_link::MasterLink;
use super::{Error, Outcome};
use crate::config::scalars::{Many, address};
use crate::config::{TlsKeys, serial_path, tls_from_files};
use crate::master::{Duty, Options, Report};
use crate::protocol::link::Address;
use crate::units::{Timeout, choose};
use crate::wires::modem::{Modem, Script};
use crate::wires::{Dial, Parity, Scheme, Serial, Target};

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
    #[arg(long, default_value_t = 9600, value_parser = clap::value_parser!(u32).range(50..), help_heading = "Serial")]
    baud: u32,
    /// none, even or odd
    #[arg(long, default_value = "none", value_parser = parity, help_heading = "Serial")]
    parity: Parity,
    #[arg(long, default_value_t = 1, value_parser = clap::value_parser!(u8).range(1..=2), help_heading = "Serial")]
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

pub(super) fn block_on(command: impl Future<Output = Outcome>) -> Outcome {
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
    pub(super) async fn open(&self, duty: Duty, poll: Duration) -> Result<MasterLink, Error> {
        // Another integrity poll comes only if the outstation restarts or overflows.
        let integrity = Duration::from_secs(366 * 24 * 3600);
        let options = Options {
            master: self.master,
            outstation: self.outstation,
            duty,
            timeout: *self.timeout,
            poll,
            integrity,
        };
        Ok(MasterLink::open(&self.dial()?, options)
            .await
            .map_err(|error| format!("cannot open {}: {error}", self.url))?)
    }

    /// The next report, with any failure put into words.
    pub(super) async fn next(&self, link: &mut MasterLink) -> Result<Report, Error> {
        let Self {
            url,
            outstation,
            master,
            ..
        } = self;
        match link.next().await.map_err(|error| format!("{url}: {error}"))? {
            Report::Failed(failure) => Err(format!(
                "outstation {outstation} at {url}, asked as master {master}: {failure}; check --outstation and --master"
            )
            .into()),
            report => Ok(report),
        }
    }

    fn dial(&self) -> Result<Dial, String> {
        if let Some(path) = serial_path(&self.url) {
            let modem = self.modem.clone().map(|connect| Modem {
                init: Script::default(),
                connect,
            });
            let plain = Serial::plain(path.into(), self.baud);
            return Ok(Dial::Serial(Serial {
                parity: self.parity,
                stop_bits: self.stop_bits,
                rs485: self.rs485,
                modem,
                ..plain
            }));
        }
        let url = if self.url.contains("://") {
            self.url.clone()
        } else {
            format!("tcp://{}", self.url)
        };
        let target = Target::parse(&url, 20_000)?;
        let keys = TlsKeys {
            certificate: self.certificate.clone(),
            key: self.key.clone(),
            ca: Many(self.ca.clone()),
            pinned: Many(self.pinned.clone()),
            server_name: self.server_name.clone(),
        };
        if target.scheme != Scheme::Tls && keys != TlsKeys::default() {
            return Err("certificates apply only to a tls:// address; change the URL".into());
        }
        let tls = (target.scheme == Scheme::Tls)
            .then(|| tls_from_files(&keys))
            .transpose()?;
        Ok(Dial::Network {
            targets: vec![target],
            tls,
            bind: self.bind,
        })
    }
}
