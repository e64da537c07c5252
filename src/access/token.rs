//! JSON Web Tokens.

use std::sync::Arc;

use base64::{Engine, prelude::BASE64_URL_SAFE_NO_PAD};
use jsonwebtoken::{Algorithm, AlgorithmFamily, EncodingKey, Header};
use serde::{Deserialize, Serialize};
use serde_json::{Map, Number, Value};
use wirehub_protocols::{Pattern, Refusal};

use super::{
    Fingerprint, Grant, Identity, Key, KeySet,
    identity::{Basis, OwnGrant, Proof},
};
use crate::clock;

/// How far ahead of ours an issuer's clock may be. `exp` gets no such allowance.
const LEEWAY_SECONDS: u64 = 10;

#[derive(Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Claims {
    pub sub: String,
    /// Unix seconds, which RFC 7519 allows to have a fraction.
    pub exp: Option<Number>,
    pub iat: Option<Number>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub nbf: Option<Number>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub iss: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub aud: Option<Names>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub jti: Option<String>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub subscribe: Vec<String>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub publish: Vec<String>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub call: Vec<String>,
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub admin: bool,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(untagged, expecting = "expected a string or a list of strings")]
pub enum Names {
    One(String),
    Many(Vec<String>),
}

#[derive(Default)]
pub struct Verifier {
    pub keys: Vec<Key>,
    pub key_set: Option<Arc<KeySet>>,
    pub issuers: Option<Names>,
    pub audiences: Option<Names>,
}

/// What a verified token is still held to when the settings change.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Facts {
    key: Fingerprint,
    issuer: Option<Box<str>>,
    audiences: Option<Names>,
    pub id: Option<Box<str>>,
}

impl Claims {
    pub fn sign(&self, secret: &str) -> jsonwebtoken::errors::Result<String> {
        jsonwebtoken::encode(
            &Header::new(Algorithm::HS256),
            self,
            &EncodingKey::from_secret(secret.as_bytes())?,
        )
    }

    /// A claim that is null counts as absent, since that is how many languages write an empty list.
    pub(super) fn read(mut claims: Map<String, Value>) -> Result<Self, String> {
        claims.retain(|_, value| !value.is_null());
        serde_path_to_error::deserialize(Value::Object(claims)).map_err(|error| {
            format!("the token's `{}` claim is malformed: {}", error.path(), error.inner())
        })
    }

    fn into_identity(self, key: &Key) -> Result<Identity, String> {
        let now = clock::unix_millis();
        let whole = |seconds: Option<Number>| Some(seconds?.as_f64()? as u64);
        let is_ahead = |seconds: &u64| *seconds > now / 1000 + LEEWAY_SECONDS;
        if whole(self.nbf).as_ref().is_some_and(is_ahead) {
            return Err("the token is not valid yet".into());
        }
        // A time that is yet to come, as one in milliseconds is, would outlast every revocation.
        let issued_at = whole(self.iat).filter(|iat| !is_ahead(iat)).unwrap_or(0).min(now / 1000);
        let seconds =
            self.exp.and_then(|exp| exp.as_f64()).ok_or("the token has no `exp` claim")?;
        let expires_at = (seconds * 1000.0) as u64;
        if expires_at <= now {
            return Err("the token has expired".into());
        }
        let patterns = |claim: &str, texts: Vec<String>| {
            let parsed: Result<_, _> = texts.iter().map(|text| Pattern::parse(text)).collect();
            parsed
                .map_err(|error| format!("the token's `{claim}` claim has a bad pattern: {error}"))
        };
        let grant = Grant {
            subscribe: patterns("subscribe", self.subscribe)?,
            publish: patterns("publish", self.publish)?,
            call: patterns("call", self.call)?,
        };
        let facts = Facts {
            key: key.fingerprint,
            issuer: self.iss.map(Into::into),
            audiences: self.aud,
            id: self.jti.map(Into::into),
        };
        let basis = Basis {
            proof: Proof::Token(Box::new(facts)),
            issued_at,
            own_grant: OwnGrant::InForce,
            ..Basis::default()
        };
        Ok(Identity {
            subject: Some(self.sub.into()),
            expires_at: Some(expires_at),
            grant,
            is_admin: self.admin,
            basis,
        })
    }
}

impl Names {
    pub fn as_slice(&self) -> &[String] {
        match self {
            Self::One(name) => std::slice::from_ref(name),
            Self::Many(names) => names,
        }
    }
}

impl Verifier {
    pub(super) fn has_keys(&self) -> bool {
        !self.keys.is_empty() || self.key_set.is_some()
    }

    /// Checks the signature and the times. [`Self::check`] does the rest.
    pub(super) async fn verify(&self, token: &[u8]) -> Result<Identity, Refusal> {
        let wrong = |cause: &str| Refusal::BadCredentials(cause.into());
        if !self.has_keys() {
            return Err(wrong(
                "this hub has no key to verify tokens with; connect without credentials",
            ));
        }
        let token = token.trim_ascii();
        let Header { alg, kid, crit, .. } =
            jsonwebtoken::decode_header(token).map_err(|_| wrong(&header_fault(token)))?;
        if crit.is_some_and(|names| names != ["b64"]) {
            return Err(wrong("the token's `crit` header names an extension that this hub lacks"));
        }
        let mut cause = format!("this hub has no key for {alg:?} tokens");
        let mut try_keys = |keys: &[Key], kid: Option<&str>| {
            let is_named = |key: &Key| kid.zip(key.id.as_deref()).is_none_or(|(kid, id)| kid == id);
            let opened =
                keys.iter().filter(|key| key.takes(alg) && is_named(key)).find_map(|key| {
                    cause = "the token's signature does not match".into();
                    Some(key.open(token)?.and_then(|claims| claims.into_identity(key)))
                });
            opened.map(|outcome| outcome.map_err(Refusal::BadCredentials))
        };
        if let Some(outcome) = try_keys(&self.keys, None) {
            return outcome;
        }
        let is_secret = AlgorithmFamily::Hmac.algorithms().contains(&alg);
        if let Some(set) = self.key_set.as_ref().filter(|_| !is_secret) {
            let (known, kid) = (set.keys(), kid.as_deref());
            let has_kid =
                |keys: &[Key]| keys.iter().any(|key| kid.is_some() && key.id.as_deref() == kid);
            if let Some(outcome) = try_keys(&known, kid) {
                return outcome;
            } else if !has_kid(&known) {
                let newer = set.keys_after(&known).await?;
                if let Some(outcome) = try_keys(&newer, kid) {
                    return outcome;
                } else if kid.is_some() && !has_kid(&newer) {
                    return Err(wrong("the issuer's key set has no key with the token's `kid`"));
                }
            }
        }
        Err(wrong(&cause))
    }

    pub(super) fn check(&self, facts: &Facts) -> Result<(), Refusal> {
        let holds = |keys: &[Key]| keys.iter().any(|key| key.fingerprint == facts.key);
        let audiences = facts.audiences.as_ref().map_or(&[][..], Names::as_slice);
        let is_issuer = |name: &String| facts.issuer.as_deref() == Some(name);
        let lacks = |wanted: &Option<Names>, is_met: &dyn Fn(&String) -> bool| {
            wanted.as_ref().is_some_and(|wanted| !wanted.as_slice().iter().any(is_met))
        };
        let cause =
            if !holds(&self.keys) && !self.key_set.as_ref().is_some_and(|set| holds(&set.keys())) {
                "the key that signed the token has been withdrawn"
            } else if lacks(&self.issuers, &is_issuer) {
                "the token's `iss` is not an issuer that this hub trusts"
            } else if lacks(&self.audiences, &|name| audiences.contains(name)) {
                "the token's `aud` does not name this hub's audience"
            } else {
                return Ok(());
            };
        Err(Refusal::BadCredentials(cause.into()))
    }
}

/// Whether `secret` has the shape of a JWT, valid or not.
pub fn is_one(secret: &[u8]) -> bool {
    jsonwebtoken::decode_header(secret.trim_ascii()).is_ok()
}

/// Why the header of `token` cannot be read.
fn header_fault(token: &[u8]) -> String {
    let algorithm = || {
        let header = BASE64_URL_SAFE_NO_PAD.decode(token.split(|byte| *byte == b'.').next()?);
        let header: Value = serde_json::from_slice(&header.ok()?).ok()?;
        header["alg"].as_str().map(str::to_owned)
    };
    let is_name =
        |name: &str| name.len() <= 16 && name.chars().all(|it| it.is_ascii_alphanumeric());
    match algorithm().filter(|name| is_name(name) && name != "none") {
        Some(name) if name.parse::<Algorithm>().is_err() => {
            format!("this hub cannot verify the algorithm {name:?}")
        }
        _ => "not a signed JWT".into(),
    }
}
