//! Encrypted channels: NaCl's secretbox, under a key made of the channel's name and a master key.

use aws_lc_rs::digest::{SHA256, digest};
use base64::{Engine, prelude::BASE64_STANDARD};
use crypto_secretbox::{KeyInit, XSalsa20Poly1305, aead::Aead};
use serde::{Deserialize, Serialize};

pub const PREFIX: &str = "private-encrypted-";

pub struct MasterKey([u8; 32]);

#[derive(Deserialize, Serialize)]
struct Sealed {
    nonce: String,
    ciphertext: String,
}

impl MasterKey {
    pub fn from_base64(text: &str) -> Option<Self> {
        BASE64_STANDARD.decode(text).ok()?.try_into().ok().map(Self)
    }

    pub fn open(&self, channel: &str, data: &[u8]) -> Option<Vec<u8>> {
        let Sealed { nonce, ciphertext } = serde_json::from_slice(data).ok()?;
        let nonce: [u8; 24] = BASE64_STANDARD.decode(nonce).ok()?.try_into().ok()?;
        let ciphertext = BASE64_STANDARD.decode(ciphertext).ok()?;
        self.cipher(channel).decrypt(&nonce.into(), &*ciphertext).ok()
    }

    pub fn seal(&self, channel: &str, plain: &[u8]) -> Option<String> {
        let nonce: [u8; 24] = rand::random();
        let ciphertext = self.cipher(channel).encrypt(&nonce.into(), plain).ok()?;
        let [nonce, ciphertext] = [&nonce[..], &ciphertext].map(|it| BASE64_STANDARD.encode(it));
        serde_json::to_string(&Sealed { nonce, ciphertext }).ok()
    }

    fn cipher(&self, channel: &str) -> XSalsa20Poly1305 {
        let key = digest(&SHA256, &[channel.as_bytes(), &self.0].concat());
        XSalsa20Poly1305::new_from_slice(key.as_ref()).expect("SHA-256 gives a key's 32 bytes")
    }
}
