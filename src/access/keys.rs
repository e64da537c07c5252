//! The keys that verify tokens. Each verifies only its own algorithms, whatever a token asks for.

use jsonwebtoken::{
    Algorithm, DecodingKey, DecodingKeyKind, Validation,
    errors::ErrorKind,
    jwk::{AlgorithmParameters, EllipticCurve, Jwk, KeyOperations, PublicKeyUse},
};

use super::{Claims, Fingerprint};

/// How far ahead of ours an issuer's clock may be. `exp` gets no such allowance.
const NOT_BEFORE_LEEWAY_SECONDS: u64 = 10;

#[derive(Clone)]
pub struct Key {
    /// Its `kid` in a key set.
    pub(super) id: Option<String>,
    pub(super) fingerprint: Fingerprint,
    material: DecodingKey,
    validation: Validation,
}

impl Key {
    pub fn from_secret(secret: &str) -> jsonwebtoken::errors::Result<Self> {
        DecodingKey::from_secret(secret.as_bytes()).map(Self::new)
    }

    /// An RSA, ECDSA or Ed25519 public key.
    pub fn from_pem(pem: &str) -> Result<Self, &'static str> {
        if pem.contains("PRIVATE KEY") {
            return Err("this is a private key: give the hub only the public one");
        }
        [DecodingKey::from_rsa_pem, DecodingKey::from_ec_pem, DecodingKey::from_ed_pem]
            .iter()
            .find_map(|parse| parse(pem.as_bytes()).ok())
            .map(Self::new)
            .ok_or("not an RSA, ECDSA or Ed25519 public key in PEM")
    }

    /// `None` unless `json` is a public key for signatures. A published secret is no secret.
    pub(super) fn from_jwk(json: serde_json::Value) -> Option<Self> {
        let named = json.get("alg").map(|name| name.as_str()?.parse::<Algorithm>().ok());
        let jwk: Jwk = serde_json::from_value(json).ok()?;
        let signs =
            jwk.common.public_key_use.as_ref().is_none_or(|it| *it == PublicKeyUse::Signature)
                && (jwk.common.key_operations.as_ref())
                    .is_none_or(|it| it.contains(&KeyOperations::Verify));
        let of_curve = match &jwk.algorithm {
            _ if !signs => return None,
            AlgorithmParameters::RSA(_) => None,
            AlgorithmParameters::EllipticCurve(key) if key.curve == EllipticCurve::P256 => {
                Some(Algorithm::ES256)
            }
            AlgorithmParameters::EllipticCurve(key) if key.curve == EllipticCurve::P384 => {
                Some(Algorithm::ES384)
            }
            AlgorithmParameters::OctetKeyPair(key) if key.curve == EllipticCurve::Ed25519 => None,
            _ => return None,
        };
        let mut key = Self::new(DecodingKey::from_jwk(&jwk).ok()?);
        key.id = jwk.common.key_id;
        key.validation.algorithms.retain(|&algorithm| {
            named.is_none_or(|named| named == Some(algorithm))
                && of_curve.is_none_or(|only| only == algorithm)
        });
        (!key.validation.algorithms.is_empty()).then_some(key)
    }

    pub(super) fn takes(&self, algorithm: Algorithm) -> bool {
        self.validation.algorithms.contains(&algorithm)
    }

    /// `None` if this key has not signed `token`.
    pub(super) fn open(&self, token: &[u8]) -> Option<Result<Claims, String>> {
        let error = match jsonwebtoken::decode(token, &self.material, &self.validation) {
            Ok(decoded) => return Some(Ok(decoded.claims)),
            Err(error) => error,
        };
        Some(Err(match error.kind() {
            ErrorKind::ImmatureSignature => "the token is not valid yet".into(),
            ErrorKind::Json(cause) => format!("the token's claims are malformed: {cause}"),
            ErrorKind::InvalidClaimFormat(claim) => {
                format!("the token's `{claim}` claim is malformed")
            }
            _ => return None,
        }))
    }

    fn new(material: DecodingKey) -> Self {
        let mut validation = Validation::new_for_family(material.family());
        validation.required_spec_claims.clear();
        validation.validate_exp = false;
        validation.validate_aud = false;
        validation.validate_nbf = true;
        validation.leeway = NOT_BEFORE_LEEWAY_SECONDS;
        let fingerprint = match material.kind() {
            DecodingKeyKind::SecretOrDer(bytes) => Fingerprint::of(bytes),
            DecodingKeyKind::RsaModulusExponent { n, e } => Fingerprint::of((n, e)),
        };
        Self { id: None, fingerprint, material, validation }
    }
}
