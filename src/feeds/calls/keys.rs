//! A feed's credentials: they sign, and are wiped from any text that is about to leave the hub.

use std::collections::VecDeque;

use anyhow::{Context, anyhow, bail, ensure};
use aws_lc_rs::{
    hmac,
    rand::SystemRandom,
    signature::{Ed25519KeyPair, RSA_PKCS1_SHA256, RsaKeyPair},
};
use base64::{Engine, engine::general_purpose::STANDARD};
use parking_lot::Mutex;
use reqwest::header::HeaderValue;
use rustls::pki_types::{PrivateKeyDer, pem::PemObject};

use crate::config::feeds::Credentials;

/// Shorter text is no venue's secret, and wiping it would spoil ordinary words.
const SHORTEST_SECRET: usize = 8;
const REMEMBERED: usize = 8;

pub struct Keys {
    credentials: Credentials,
    header: HeaderValue,
    signer: Signer,
    /// The latest listen keys and login signatures.
    passing: Mutex<VecDeque<String>>,
}

enum Signer {
    Hmac,
    Ed25519(Ed25519KeyPair),
    Rsa(RsaKeyPair),
}

impl Keys {
    /// The secret is an HMAC secret, or a private key in PEM.
    pub fn new(credentials: &Credentials) -> anyhow::Result<Self> {
        let key = credentials.key.expose();
        ensure!(
            key.bytes().all(|byte| byte.is_ascii_graphic()),
            "`api_key` has a space or a character that is not ASCII"
        );
        let mut header = HeaderValue::from_str(key)?;
        header.set_sensitive(true);
        let signer = Signer::new(credentials.secret.expose()).context("`api_secret`")?;
        Ok(Self { credentials: credentials.clone(), header, signer, passing: Mutex::default() })
    }

    pub fn key(&self) -> &str {
        self.credentials.key.expose()
    }

    pub fn header(&self) -> HeaderValue {
        self.header.clone()
    }

    /// HMAC-SHA256 in hex, or a private key's signature in base64.
    pub fn sign(&self, payload: &str) -> String {
        match &self.signer {
            Signer::Hmac => self.hmac(hmac::HMAC_SHA256, payload),
            Signer::Ed25519(pair) => STANDARD.encode(pair.sign(payload.as_bytes())),
            Signer::Rsa(pair) => {
                let mut signature = vec![0; pair.public_modulus_len()];
                pair.sign(
                    &RSA_PKCS1_SHA256,
                    &SystemRandom::new(),
                    payload.as_bytes(),
                    &mut signature,
                )
                .expect("the key was checked, and the buffer has its length");
                STANDARD.encode(signature)
            }
        }
    }

    pub fn hmac(&self, algorithm: hmac::Algorithm, payload: &str) -> String {
        let key = hmac::Key::new(algorithm, self.credentials.secret.expose().as_bytes());
        let tag = hmac::sign(&key, payload.as_bytes());
        tag.as_ref().iter().map(|byte| format!("{byte:02x}")).collect()
    }

    /// Has [`Self::wipe`] look for this too, for a while.
    pub fn remember(&self, secret: String) -> String {
        let mut passing = self.passing.lock();
        passing.retain(|known| *known != secret);
        passing.push_front(secret.clone());
        passing.truncate(REMEMBERED);
        secret
    }

    /// For text from the venue, which may quote what it was sent.
    pub fn wipe(&self, text: &str) -> String {
        let passing = self.passing.lock();
        let own = [self.key(), self.credentials.secret.expose()];
        wipe(text, passing.iter().map(String::as_str).chain(own))
    }
}

pub fn wipe<'a>(text: &str, secrets: impl IntoIterator<Item = &'a str>) -> String {
    let secrets = secrets.into_iter().filter(|secret| secret.len() >= SHORTEST_SECRET);
    secrets.fold(text.to_owned(), |text, secret| text.replace(secret, "<secret>"))
}

impl Signer {
    fn new(secret: &str) -> anyhow::Result<Self> {
        if !secret.contains("-----BEGIN") {
            return Ok(Self::Hmac);
        }
        // The parser's own errors quote the line.
        let signer = match PrivateKeyDer::from_pem_slice(secret.trim().as_bytes()) {
            Ok(PrivateKeyDer::Pkcs8(key)) => {
                let der = key.secret_pkcs8_der();
                let ed25519 = Ed25519KeyPair::from_pkcs8_maybe_unchecked(der).map(Self::Ed25519);
                ed25519.or_else(|_| RsaKeyPair::from_pkcs8(der).map(Self::Rsa)).ok()
            }
            Ok(PrivateKeyDer::Pkcs1(key)) => {
                RsaKeyPair::from_der(key.secret_pkcs1_der()).map(Self::Rsa).ok()
            }
            Ok(_) => None,
            Err(_) => bail!("expected a private key in PEM, without a passphrase"),
        };
        signer.ok_or_else(|| anyhow!("expected an Ed25519 key, or an RSA key of 2048 bits or more"))
    }
}
