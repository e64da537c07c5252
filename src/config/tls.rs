//! `[tls]`.

use rustls::{
    ClientConfig, ConfigBuilder, InconsistentKeys, RootCertStore,
    client::WantsClientCert,
    crypto::aws_lc_rs,
    pki_types::{CertificateDer, PrivateKeyDer, pem::PemObject},
    sign::CertifiedKey,
};
use serde::Deserialize;

use super::{FilePath, Port, Problem};

const CERTIFICATE: &str = "tls.certificate";
const KEY: &str = "tls.key";

#[derive(Clone, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct TlsConfig {
    certificate: FilePath,
    key: FilePath,
    #[serde(default = "every_port")]
    pub listeners: Vec<Port>,
}

/// What the two files hold. It has no `Debug`, so that the key cannot reach a log.
#[derive(Clone, PartialEq, Eq)]
pub struct PemPair {
    chain: String,
    key: String,
}

impl TlsConfig {
    pub fn read(&self) -> Result<PemPair, Problem> {
        let read =
            |key, path: &FilePath| path.read_text().map_err(|cause| Problem::new(key, cause));
        Ok(PemPair { chain: read(CERTIFICATE, &self.certificate)?, key: read(KEY, &self.key)? })
    }

    pub(super) fn check(&self) -> Result<(), Problem> {
        self.read()?.parse().map(drop)
    }
}

impl PemPair {
    pub fn parse(&self) -> Result<CertifiedKey, Problem> {
        let chain = certificates(&self.chain).map_err(|cause| Problem::new(CERTIFICATE, cause))?;
        let key = private_key(&self.key).map_err(|cause| Problem::new(KEY, cause))?;
        let provider = aws_lc_rs::default_provider();
        CertifiedKey::from_der(chain, key, &provider).map_err(|error| match error {
            rustls::Error::InconsistentKeys(InconsistentKeys::KeyMismatch) => {
                Problem::new(KEY, "this is not the key of the first certificate in tls.certificate")
            }
            rustls::Error::InvalidCertificate(cause) => {
                Problem::new(CERTIFICATE, format!("not a valid X.509 v3 certificate: {cause}"))
            }
            _ => Problem::new(KEY, "the key must be ECDSA, Ed25519, or RSA of at least 2,048 bits"),
        })
    }
}

/// The certificates in a PEM text, of which there is at least one.
pub fn certificates(pem: &str) -> Result<Vec<CertificateDer<'static>>, &'static str> {
    match CertificateDer::pem_slice_iter(pem.as_bytes()).collect::<Result<Vec<_>, _>>() {
        Ok(found) if found.is_empty() => Err("the file holds no certificate in PEM"),
        Ok(found) => Ok(found),
        Err(_) => Err("the file's PEM is damaged or cut short"),
    }
}

/// The private key in a PEM text. The parser's own errors are left out, as they may quote the file.
pub fn private_key(pem: &str) -> Result<PrivateKeyDer<'static>, &'static str> {
    if ["BEGIN ENCRYPTED", "4,ENCRYPTED"].iter().any(|mark| pem.contains(mark)) {
        return Err("the key has a passphrase: remove it with `openssl pkey`");
    }
    PrivateKeyDer::from_pem_slice(pem.as_bytes())
        .map_err(|_| "the file holds no whole private key in PEM")
}

/// The start of a TLS client that trusts `authorities`, or else the system's.
pub fn client(
    authorities: Option<Vec<CertificateDer<'static>>>,
) -> ConfigBuilder<ClientConfig, WantsClientCert> {
    let mut roots = RootCertStore::empty();
    roots.add_parsable_certificates(
        authorities.unwrap_or_else(|| rustls_native_certs::load_native_certs().certs),
    );
    ClientConfig::builder_with_provider(aws_lc_rs::default_provider().into())
        .with_safe_default_protocol_versions()
        .expect("aws-lc-rs has them all")
        .with_root_certificates(roots)
}

fn every_port() -> Vec<Port> {
    vec![Port::Http, Port::Mqtt, Port::Stomp]
}
