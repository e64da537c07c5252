//! The certificate that TLS serves, kept in step with its files.

use std::{
    fmt,
    sync::{Arc, Weak},
    time::Duration,
};

use arc_swap::ArcSwap;
use parking_lot::Mutex;
use rustls::{
    ServerConfig,
    server::{ClientHello, ResolvesServerCert},
    sign::CertifiedKey,
};
use tokio_rustls::TlsAcceptor;

use crate::config::{
    Problem,
    tls::{PemPair, TlsConfig},
};

/// The files are read, not watched: that also sees a swapped link, a mount and a copy with old dates.
const LOOK_EVERY: Duration = Duration::from_millis(500);

pub struct Certificates {
    serving: ArcSwap<CertifiedKey>,
    files: Mutex<Files>,
}

struct Files {
    config: TlsConfig,
    /// What they held when they were last taken up, or found bad.
    judged: Result<PemPair, Problem>,
}

impl Certificates {
    pub fn start(config: &TlsConfig) -> anyhow::Result<(Arc<Self>, TlsAcceptor)> {
        let pair = config.read()?;
        let this = Arc::new(Self {
            serving: ArcSwap::from_pointee(pair.parse()?),
            files: Mutex::new(Files { config: config.clone(), judged: Ok(pair) }),
        });
        let watched = Arc::downgrade(&this);
        std::thread::Builder::new().name("certificates".into()).spawn(move || watch(&watched))?;
        let provider = Arc::new(rustls::crypto::aws_lc_rs::default_provider());
        let server = ServerConfig::builder_with_provider(provider)
            .with_safe_default_protocol_versions()?
            .with_no_client_auth()
            .with_cert_resolver(this.clone());
        Ok((this, Arc::new(server).into()))
    }

    pub fn reload(&self, config: &TlsConfig) {
        let mut files = self.files.lock();
        files.config = config.clone();
        self.judge(&mut files, config.read());
    }

    fn judge(&self, files: &mut Files, found: Result<PemPair, Problem>) {
        if found == files.judged {
            return;
        }
        match found.clone().and_then(|pair| pair.parse()) {
            Ok(certificate) => {
                self.serving.store(Arc::new(certificate));
                tracing::info!("serving a new TLS certificate");
            }
            Err(problem) => {
                let cause = problem.to_string();
                tracing::error!(?cause, "cannot use the new TLS certificate; the old one stays");
            }
        }
        files.judged = found;
    }
}

fn watch(certificates: &Weak<Certificates>) {
    let mut before = None;
    loop {
        std::thread::sleep(LOOK_EVERY);
        let Some(certificates) = certificates.upgrade() else { return };
        let mut files = certificates.files.lock();
        let found = files.config.read();
        // Only what has stood still: a chain that is half written can look whole.
        if before.as_ref() == Some(&found) {
            certificates.judge(&mut files, found);
        } else {
            before = Some(found);
        }
    }
}

impl ResolvesServerCert for Certificates {
    fn resolve(&self, _hello: ClientHello<'_>) -> Option<Arc<CertifiedKey>> {
        Some(self.serving.load_full())
    }
}

impl fmt::Debug for Certificates {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Certificates").finish_non_exhaustive()
    }
}
