//! TLS with certificates on both sides.

use std::sync::Arc;
use std::{fmt, io};

use rustls::crypto::CryptoProvider;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer, ServerName};
use rustls::sign::{CertifiedKey, SingleCertAndKey};
use rustls::{ClientConfig, ServerConfig};
use tokio::net::TcpStream;
use tokio_rustls::{TlsAcceptor, TlsConnector};

use super::stream::Stream;
pub use super::trust::Trust;
use super::trust::{Verifier, public_key};

/// Why a certificate and key cannot be used.
#[derive(Debug, thiserror::Error)]
enum TlsSetupError {
    #[error(
        "the key cannot be read; give an unencrypted RSA (2048 bits or more), ECDSA or Ed25519 key \
         in PEM form"
    )]
    UnreadableKey,
    #[error("the key does not belong to the certificate; give the pair that was made together")]
    WrongKey,
    #[error(transparent)]
    Library(#[from] rustls::Error),
}

/// Every certificate in a PEM file, or the one in a DER file.
pub fn certificates(file: &[u8]) -> Result<Vec<CertificateDer<'static>>, String> {
    let pem: Vec<_> = CertificateDer::pem_slice_iter(file)
        .map_while(Result::ok)
        .collect();
    let found = if pem.is_empty() {
        vec![CertificateDer::from(file.to_vec())]
    } else {
        pem
    };
    if found
        .iter()
        .all(|certificate| public_key(certificate).is_ok())
    {
        Ok(found)
    } else {
        Err("it holds no certificate that can be read; give one in PEM or DER form".into())
    }
}

/// One end's certificate and key, and whom it trusts.
#[derive(Clone)]
pub struct Tls {
    chain: Vec<CertificateDer<'static>>,
    trust: Option<Trust>,
    server: Arc<ServerConfig>,
    client: Option<Arc<ClientConfig>>,
}

impl Tls {
    /// Without `trust` it can only serve, and asks for no client certificate.
    pub fn new(
        chain: Vec<CertificateDer<'static>>,
        key: &[u8],
        trust: Option<Trust>,
    ) -> Result<Self, String> {
        Self::build(chain, key, trust).map_err(|error| error.to_string())
    }

    fn build(
        chain: Vec<CertificateDer<'static>>,
        key: &[u8],
        trust: Option<Trust>,
    ) -> Result<Self, TlsSetupError> {
        #[allow(
            deprecated,
            reason = "ring lacks post-quantum key exchange, and so do DNP3 devices"
        )]
        let provider = Arc::new(rustls::crypto::ring::default_provider());
        let certified = certified_key(&provider, chain.clone(), key)?;
        let identity = Arc::new(SingleCertAndKey::from(certified));
        let verifier = trust
            .clone()
            .map(|trust| Arc::new(Verifier::new(trust, &provider)));
        let server = server_config(provider.clone(), identity.clone(), verifier.clone())?;
        let client = match verifier {
            Some(verifier) => Some(client_config(provider, identity, verifier)?),
            None => None,
        };
        Ok(Self {
            chain,
            trust,
            server,
            client,
        })
    }

    /// The stream, and the client's certificate.
    pub async fn accept(&self, socket: TcpStream) -> io::Result<(Stream, Option<Vec<u8>>)> {
        let stream = TlsAcceptor::from(self.server.clone())
            .accept(socket)
            .await?;
        let certificate = leaf(stream.get_ref().1.peer_certificates());
        Ok((Box::new(stream), certificate))
    }

    /// The stream, and the server's certificate.
    pub async fn connect(
        &self,
        socket: TcpStream,
        host: &str,
    ) -> io::Result<(Stream, Option<Vec<u8>>)> {
        let client = self
            .client
            .clone()
            .ok_or_else(|| io::Error::other("no authority or pinned certificate is given"))?;
        let name = ServerName::try_from(host.to_string()).map_err(io::Error::other)?;
        let stream = TlsConnector::from(client).connect(name, socket).await?;
        let certificate = leaf(stream.get_ref().1.peer_certificates());
        Ok((Box::new(stream), certificate))
    }
}

fn server_config(
    provider: Arc<CryptoProvider>,
    identity: Arc<SingleCertAndKey>,
    verifier: Option<Arc<Verifier>>,
) -> Result<Arc<ServerConfig>, rustls::Error> {
    let builder =
        ServerConfig::builder_with_provider(provider).with_safe_default_protocol_versions()?;
    let builder = match verifier {
        Some(verifier) => builder.with_client_cert_verifier(verifier),
        None => builder.with_no_client_auth(),
    };
    let mut config = builder.with_cert_resolver(identity);
    // A resumed session skips the certificate check, which would keep an expired certificate
    // working.
    config.session_storage = Arc::new(rustls::server::NoServerSessionStorage {});
    config.send_tls13_tickets = 0;
    Ok(Arc::new(config))
}

fn client_config(
    provider: Arc<CryptoProvider>,
    identity: Arc<SingleCertAndKey>,
    verifier: Arc<Verifier>,
) -> Result<Arc<ClientConfig>, rustls::Error> {
    let mut config = ClientConfig::builder_with_provider(provider)
        .with_safe_default_protocol_versions()?
        .dangerous()
        .with_custom_certificate_verifier(verifier)
        .with_client_cert_resolver(identity);
    config.resumption = rustls::client::Resumption::disabled();
    Ok(Arc::new(config))
}

fn leaf(chain: Option<&[CertificateDer<'_>]>) -> Option<Vec<u8>> {
    Some(chain?.first()?.to_vec())
}

/// Pairs the key with its certificate here, since rustls's own check refuses version 1
/// certificates.
fn certified_key(
    provider: &CryptoProvider,
    chain: Vec<CertificateDer<'static>>,
    key: &[u8],
) -> Result<CertifiedKey, TlsSetupError> {
    let key = PrivateKeyDer::from_pem_slice(key).map_err(|_| TlsSetupError::UnreadableKey)?;
    let key = provider
        .key_provider
        .load_private_key(key)
        .map_err(|_| TlsSetupError::UnreadableKey)?;
    let certified = chain
        .first()
        .and_then(|certificate| public_key(certificate).ok());
    if key.public_key().map(|public| public.to_vec()) != certified.map(|public| public.to_vec()) {
        return Err(TlsSetupError::WrongKey);
    }
    Ok(CertifiedKey::new(chain, key))
}

/// The key belongs to the certificate, so the certificate stands for both.
impl PartialEq for Tls {
    fn eq(&self, other: &Self) -> bool {
        self.chain == other.chain && self.trust == other.trust
    }
}

/// Shows nothing, so that no key can reach a log.
impl fmt::Debug for Tls {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Tls")
    }
}
