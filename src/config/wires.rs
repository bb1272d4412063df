//! Reads the keys that describe a wire: addresses, serial settings and certificates.

use std::net::SocketAddr;
use std::path::{Path, PathBuf};

use rustls::pki_types::CertificateDer;

use super::Files;
use super::document::At;
use super::fleet::Member;
use super::keys::{TlsKeys, WireKeys};
use crate::wires::modem::Modem;
use crate::wires::tls::{Tls, Trust, certificates};
use crate::wires::{Dial, Scheme, Serial, Target};

pub const SERIAL_KEYS: &[&str] = &[
    "baud",
    "parity",
    "stop_bits",
    "rs485",
    "reply_delay",
    "modem",
];

/// The port that a URL names, if it names one: `serial:///dev/ttyS0`, or the bare path.
pub fn serial_path(url: &str) -> Option<&str> {
    let bare = Some(url).filter(|url| !url.contains("://") && url.contains('/'));
    url.strip_prefix("serial://")
        .or(url
            .strip_prefix("rtu://")
            .filter(|path| path.starts_with('/')))
        .or(bare)
}

pub(super) fn read_certificates(
    files: &Files,
    paths: &[PathBuf],
) -> Result<Vec<CertificateDer<'static>>, String> {
    let read = |path: &PathBuf| {
        certificates(&files.bytes(path)?).map_err(|cause| format!("{}: {cause}", path.display()))
    };
    Ok(paths
        .iter()
        .map(read)
        .collect::<Result<Vec<_>, _>>()?
        .concat())
}

/// An error comes with the key that it is about.
fn build_tls(keys: &TlsKeys, files: &Files, mutual: bool) -> Result<Tls, (&'static str, String)> {
    let required = |key| {
        (
            key,
            format!("TLS needs `{key}`; give the path of a PEM file"),
        )
    };
    let chain = read_certificates(files, keys.certificate.as_slice())
        .map_err(|cause| ("certificate", cause))?;
    let trust = Trust {
        authorities: read_certificates(files, &keys.ca.0).map_err(|cause| ("ca", cause))?,
        pinned: read_certificates(files, &keys.pinned.0).map_err(|cause| ("pinned", cause))?,
        server_name: keys.server_name.clone(),
    };
    let key = files
        .bytes(keys.key.as_ref().ok_or_else(|| required("key"))?)
        .map_err(|cause| ("key", cause))?;
    let trust =
        Some(trust).filter(|trust| !trust.authorities.is_empty() || !trust.pinned.is_empty());
    if chain.is_empty() {
        return Err(required("certificate"));
    } else if mutual && trust.is_none() {
        return Err((
            "ca",
            "the peer's certificate must be checked; give `ca` or `pinned`".into(),
        ));
    }
    Tls::new(chain, &key, trust).map_err(|cause| ("key", cause))
}

/// With `mutual`, the peer must be checked too.
pub(super) fn tls(at: &At<'_>, keys: &TlsKeys, files: &Files, mutual: bool) -> Option<Tls> {
    build_tls(keys, files, mutual)
        .map_err(|(key, message)| at.key(key).error(message))
        .ok()
}

/// For a command line, whose paths start at the working folder.
pub fn tls_from_files(keys: &TlsKeys) -> Result<Tls, String> {
    build_tls(keys, &Files::new(Path::new("")), true).map_err(|(_, message)| message)
}

/// The wire keys of one entry, with its certificates read once for the whole fleet.
pub(super) struct WireReader<'a> {
    at: &'a At<'a>,
    keys: WireKeys<'a>,
    files: &'a Files,
    tls: Option<Tls>,
}

impl<'a> WireReader<'a> {
    pub fn new(at: &'a At<'a>, keys: WireKeys<'a>, files: &'a Files) -> Self {
        let tls = keys
            .tls
            .and_then(|keys| tls(&at.key("tls"), keys, files, true));
        Self {
            at,
            keys,
            files,
            tls,
        }
    }

    pub fn target(
        &self,
        key: &str,
        url: &str,
        member: Member,
        default_port: u16,
    ) -> Option<Target> {
        let at = self.at.key(key);
        let mut target = at.check(Target::parse(&member.fill(url), default_port))?;
        // Port 0 leaves the choice to the system, and a host that has {n} in it differs by name.
        if target.port != 0 && !url.contains("{n}") {
            target.port = at.check(
                member
                    .raise(target.port, 1)
                    .ok_or("the fleet's ports run past 65535; start lower"),
            )?;
        }
        Some(target)
    }

    pub fn socket_address(&self, key: &str, text: &str, member: Member) -> Option<SocketAddr> {
        let url = if text.contains("://") {
            text.into()
        } else {
            format!("udp://{text}")
        };
        self.at
            .key(key)
            .check(self.target(key, &url, member, 20_000)?.local())
    }

    /// The certificates, if the scheme calls for them. `None` if it does and they are wrong or absent.
    pub fn tls_for(&self, scheme: Scheme) -> Option<Option<Tls>> {
        self.at
            .forbid(SERIAL_KEYS, "this applies only to a serial port");
        if scheme != Scheme::Tls {
            self.at
                .forbid(&["tls"], "this applies only to a tls:// address");
            return Some(None);
        }
        self.at
            .require(
                "tls",
                self.tls.clone(),
                "{ certificate: host.pem, key: host.key, ca: ca.pem }",
            )
            .map(Some)
    }

    pub fn serial(&self, path: &str, member: Member) -> Dial {
        self.at
            .forbid(&["tls", "bind"], "this does not apply to a serial port");
        let keys = &self.keys;
        Dial::Serial(Serial {
            path: self.files.folder.join(member.fill(path)),
            baud: keys.baud as u32,
            parity: keys.parity,
            stop_bits: keys.stop_bits as u8,
            rs485: keys.rs485,
            frame_timeout: *keys.frame_timeout,
            reply_delay: *keys.reply_delay,
            modem: keys.modem.map(|modem| Modem {
                init: modem.init.clone(),
                connect: modem.connect.clone(),
            }),
        })
    }

    pub fn dial(
        &self,
        key: &str,
        urls: &[String],
        member: Member,
        default_port: u16,
    ) -> Option<Dial> {
        if let [url] = urls
            && let Some(path) = serial_path(url)
        {
            return Some(self.serial(path, member));
        }
        let targets: Vec<_> = urls
            .iter()
            .map(|url| self.target(key, url, member, default_port))
            .collect::<Option<_>>()?;
        let scheme = targets
            .first()
            .map(|target| target.scheme)
            .filter(|&first| targets.iter().all(|t| t.scheme == first));
        let scheme = self
            .at
            .key(key)
            .check(scheme.ok_or("give one or more addresses, all with the same scheme"))?;
        if scheme != Scheme::Udp {
            self.at
                .forbid(&["bind"], "this applies only to a udp:// address");
        }
        let bind = self
            .keys
            .bind
            .and_then(|bind| self.socket_address("bind", bind, member));
        Some(Dial::Network {
            targets,
            tls: self.tls_for(scheme)?,
            bind,
        })
    }
}
