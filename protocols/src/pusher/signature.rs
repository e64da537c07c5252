//! HMAC-SHA256, with which an application signs everything.

use std::sync::{PoisonError, RwLock};

use hmac::{Hmac, KeyInit, Mac};
use sha2::Sha256;

/// An application's secret, ready to sign with.
pub struct Secret(RwLock<Hmac<Sha256>>);

impl Secret {
    pub fn new(secret: &str) -> Self {
        Self(RwLock::new(keyed(secret)))
    }

    pub fn replace(&self, secret: &str) {
        *self.0.write().unwrap_or_else(PoisonError::into_inner) = keyed(secret);
    }

    /// The signature of the joined `text`, in hex.
    pub fn sign(&self, text: &[&str]) -> String {
        hex::encode(self.digest(text).finalize().into_bytes())
    }

    /// Compares in constant time.
    pub fn has_signed(&self, text: &[&str], signature: &str) -> bool {
        let mut bytes = [0; 32];
        hex::decode_to_slice(signature, &mut bytes).is_ok()
            && self.digest(text).verify_slice(&bytes).is_ok()
    }

    fn digest(&self, text: &[&str]) -> Hmac<Sha256> {
        let keyed = self.0.read().unwrap_or_else(PoisonError::into_inner).clone();
        text.iter().fold(keyed, |digest, part| digest.chain_update(part))
    }
}

fn keyed(secret: &str) -> Hmac<Sha256> {
    Hmac::new_from_slice(secret.as_bytes()).expect("HMAC takes a key of any length")
}
