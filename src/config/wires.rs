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

/// The port of an address that names none.
pub const DNP3_PORT: u16 = 20_000;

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
    match url.split_once("://") {
        Some(("serial", path)) => Some(path),
        Some(("rtu", path)) if path.starts_with('/') => Some(path),
        None if url.contains('/') => Some(url),
        _ => None,
    }
}

pub(super) fn read_certificates(
    files: &Files,
    paths: &[PathBuf],
) -> Result<Vec<CertificateDer<'static>>, String> {
    let mut all = Vec::new();
    for path in paths {
        let bytes = files.bytes(path).map_err(|error| error.to_string())?;
        let found = certificates(&bytes).map_err(|cause| format!("{}: {cause}", path.display()))?;
        all.extend(found);
    }
    Ok(all)
}

/// Whether `tls` must say which peers to trust.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum PeerCheck {
    Required,
    Optional,
}

/// What is wrong with one of the keys under `tls`.
struct TlsKeyError {
    key: &'static str,
    message: String,
}

impl TlsKeyError {
    fn new(key: &'static str, cause: impl ToString) -> Self {
        Self {
            key,
            message: cause.to_string(),
        }
    }

    fn missing(key: &'static str) -> Self {
        Self::new(
            key,
            format!("TLS needs `{key}`; give the path of a PEM file"),
        )
    }
}

fn build_tls(keys: &TlsKeys, files: &Files, peer_check: PeerCheck) -> Result<Tls, TlsKeyError> {
    let read = |key, paths: &[PathBuf]| {
        read_certificates(files, paths).map_err(|cause| TlsKeyError::new(key, cause))
    };
    let chain = read("certificate", keys.certificate.as_slice())?;
    let trust = Trust {
        authorities: read("ca", &keys.ca.0)?,
        pinned: read("pinned", &keys.pinned.0)?,
        server_name: keys.server_name.clone(),
    };
    let key_path = keys
        .key
        .as_ref()
        .ok_or_else(|| TlsKeyError::missing("key"))?;
    let key = files
        .bytes(key_path)
        .map_err(|cause| TlsKeyError::new("key", cause))?;
    if chain.is_empty() {
        return Err(TlsKeyError::missing("certificate"));
    }
    let checks_peer = !trust.authorities.is_empty() || !trust.pinned.is_empty();
    if peer_check == PeerCheck::Required && !checks_peer {
        let cause = "the peer's certificate must be checked; give `ca` or `pinned`";
        return Err(TlsKeyError::new("ca", cause));
    }
    Tls::new(chain, &key, checks_peer.then_some(trust))
        .map_err(|cause| TlsKeyError::new("key", cause))
}

pub(super) fn tls(
    at: &At<'_>,
    keys: &TlsKeys,
    files: &Files,
    peer_check: PeerCheck,
) -> Option<Tls> {
    match build_tls(keys, files, peer_check) {
        Ok(tls) => Some(tls),
        Err(error) => {
            at.key(error.key).error(error.message);
            None
        }
    }
}

/// For a command line, whose paths start at the working folder.
pub fn tls_from_files(keys: &TlsKeys) -> Result<Tls, String> {
    let files = Files::new(Path::new(""));
    build_tls(keys, &files, PeerCheck::Required).map_err(|error| error.message)
}

/// The scheme calls for certificates, and they are wrong or absent. That has been reported.
pub(super) struct NoCertificates;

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
            .and_then(|keys| tls(&at.key("tls"), keys, files, PeerCheck::Required));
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
            let port = member.raise(target.port, 1);
            target.port = at.check(port.ok_or("the fleet's ports run past 65535; start lower"))?;
        }
        Some(target)
    }

    pub fn socket_address(&self, key: &str, text: &str, member: Member) -> Option<SocketAddr> {
        let url = if text.contains("://") {
            text.into()
        } else {
            format!("udp://{text}")
        };
        let target = self.target(key, &url, member, DNP3_PORT)?;
        self.at.key(key).check(target.local())
    }

    /// The certificates, if the scheme calls for them. Also refuses the keys of other wires.
    pub fn tls_for(&self, scheme: Scheme) -> Result<Option<Tls>, NoCertificates> {
        self.at
            .forbid(SERIAL_KEYS, "this applies only to a serial port");
        if scheme != Scheme::Tls {
            self.at
                .forbid(&["tls"], "this applies only to a tls:// address");
            return Ok(None);
        }
        let example = "{ certificate: host.pem, key: host.key, ca: ca.pem }";
        match self.at.require("tls", self.tls.clone(), example) {
            Some(tls) => Ok(Some(tls)),
            None => Err(NoCertificates),
        }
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
        let mut targets = Vec::new();
        for url in urls {
            targets.push(self.target(key, url, member, default_port)?);
        }
        let is_uniform = targets
            .windows(2)
            .all(|pair| pair[0].scheme == pair[1].scheme);
        if targets.is_empty() || !is_uniform {
            self.at
                .key(key)
                .error("give one or more addresses, all with the same scheme");
            return None;
        }
        let scheme = targets[0].scheme;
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
            tls: self.tls_for(scheme).ok()?,
            bind,
        })
    }
}
