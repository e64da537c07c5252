//! JSON Web Tokens.

use jsonwebtoken::{Algorithm, DecodingKey, EncodingKey, Header, Validation, errors::ErrorKind};
use serde::{Deserialize, Serialize};
use wirehub_protocols::{Pattern, Refusal};

use super::{Grant, Identity};
use crate::clock;

/// How far ahead of ours an issuer's clock may be. `exp` gets no such allowance.
const NOT_BEFORE_LEEWAY_SECONDS: u64 = 10;

#[derive(Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Claims {
    pub sub: String,
    /// Unix seconds, which RFC 7519 allows to have a fraction.
    pub exp: Option<serde_json::Number>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub subscribe: Vec<String>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub publish: Vec<String>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub call: Vec<String>,
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub admin: bool,
}

/// An RSA, ECDSA or Ed25519 key that verifies tokens.
#[derive(Clone)]
pub struct PublicKey(DecodingKey);

/// Each key verifies only the algorithms of its own family, whatever a token's header asks for.
#[derive(Default)]
pub struct Verifier {
    keys: Vec<(DecodingKey, Validation)>,
}

impl Claims {
    pub fn sign(&self, secret: &str) -> jsonwebtoken::errors::Result<String> {
        jsonwebtoken::encode(
            &Header::new(Algorithm::HS256),
            self,
            &EncodingKey::from_secret(secret.as_bytes())?,
        )
    }

    fn into_identity(self) -> Result<Identity, String> {
        let seconds =
            self.exp.and_then(|exp| exp.as_f64()).ok_or("the token has no `exp` claim")?;
        let expires_at = (seconds * 1000.0) as u64;
        if expires_at <= clock::unix_millis() {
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
        Ok(Identity {
            subject: Some(self.sub.into()),
            expires_at: Some(expires_at),
            grant,
            is_admin: self.admin,
        })
    }
}

impl PublicKey {
    pub fn from_pem(pem: &str) -> Result<Self, &'static str> {
        if pem.contains("PRIVATE KEY") {
            return Err("this is a private key: give the hub only the public one");
        }
        [DecodingKey::from_rsa_pem, DecodingKey::from_ec_pem, DecodingKey::from_ed_pem]
            .iter()
            .find_map(|parse| parse(pem.as_bytes()).ok())
            .map(Self)
            .ok_or("not an RSA, ECDSA or Ed25519 public key in PEM")
    }
}

impl Verifier {
    pub fn new(
        secret: Option<&str>,
        public_key: Option<&PublicKey>,
    ) -> jsonwebtoken::errors::Result<Self> {
        let secret =
            secret.map(|secret| DecodingKey::from_secret(secret.as_bytes())).transpose()?;
        let keys = secret.into_iter().chain(public_key.map(|key| key.0.clone())).map(|key| {
            let mut validation = Validation::new_for_family(key.family());
            validation.required_spec_claims.clear();
            validation.validate_exp = false;
            validation.validate_aud = false;
            validation.validate_nbf = true;
            validation.leeway = NOT_BEFORE_LEEWAY_SECONDS;
            (key, validation)
        });
        Ok(Self { keys: keys.collect() })
    }

    pub fn verify(&self, token: &[u8]) -> Result<Identity, Refusal> {
        self.claims(token.trim_ascii())
            .and_then(Claims::into_identity)
            .map_err(Refusal::BadCredentials)
    }

    fn claims(&self, token: &[u8]) -> Result<Claims, String> {
        if self.keys.is_empty() {
            return Err(
                "this hub has no key to verify tokens with; connect without credentials".into()
            );
        }
        let algorithm = jsonwebtoken::decode_header(token).map_err(|_| "not a signed JWT")?.alg;
        let (key, validation) = self
            .keys
            .iter()
            .find(|(_, validation)| validation.algorithms.contains(&algorithm))
            .ok_or_else(|| format!("this hub has no key for {algorithm:?} tokens"))?;
        match jsonwebtoken::decode(token, key, validation) {
            Ok(decoded) => Ok(decoded.claims),
            Err(error) => Err(match error.kind() {
                ErrorKind::ImmatureSignature => "the token is not valid yet".into(),
                ErrorKind::Json(cause) => format!("the token's claims are malformed: {cause}"),
                ErrorKind::InvalidClaimFormat(claim) => {
                    format!("the token's `{claim}` claim is malformed")
                }
                _ => "the token's signature does not match".into(),
            }),
        }
    }
}

/// Whether `secret` has the shape of a JWT, valid or not.
pub fn is_one(secret: &[u8]) -> bool {
    jsonwebtoken::decode_header(secret.trim_ascii()).is_ok()
}
