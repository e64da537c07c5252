//! The keys that verify tokens. Each verifies only its own algorithms, whatever a token asks for.

use std::ops::RangeInclusive;

use aws_lc_rs::{
    rsa,
    signature::{self, ParsedPublicKey, VerificationAlgorithm},
};
use base64::{Engine, prelude::BASE64_URL_SAFE_NO_PAD};
use jsonwebtoken::{
    Algorithm, AlgorithmFamily, DecodingKey, DecodingKeyKind, Validation,
    errors::ErrorKind,
    jwk::{AlgorithmParameters, EllipticCurve, Jwk, KeyOperations, PublicKeyUse},
};
use serde_json::Value;

use super::{Claims, Fingerprint};

const RSA_BITS: RangeInclusive<usize> = 2048..=8192;
const CURVES: [(Algorithm, &dyn VerificationAlgorithm); 3] = [
    (Algorithm::ES256, &signature::ECDSA_P256_SHA256_FIXED),
    (Algorithm::ES384, &signature::ECDSA_P384_SHA384_FIXED),
    (Algorithm::EdDSA, &signature::ED25519),
];
const PEM_START: &str = "-----BEGIN ";
const NO_PUBLIC_KEY: &str = "not an RSA, ECDSA or Ed25519 public key in PEM";

#[derive(Clone)]
pub struct Key {
    /// Its `kid` in a key set.
    pub(super) id: Option<String>,
    pub(super) fingerprint: Fingerprint,
    material: DecodingKey,
    validation: Validation,
}

impl Key {
    pub fn from_secret(secret: &str) -> Result<Self, &'static str> {
        // Anyone who has the public key could then sign. RFC 8725, section 2.1.
        if secret.contains(PEM_START) {
            return Err("this is PEM, and no shared secret: a public key goes in jwt_public_key");
        }
        Self::new(DecodingKey::from_secret(secret.as_bytes()).map_err(|_| "the secret is empty")?)
    }

    /// Every public key in `pem`. Of a chain of certificates only the first counts: the rest are its
    /// authorities', and sign no tokens.
    pub fn all_in_pem(pem: &str) -> Result<Vec<Self>, &'static str> {
        if pem.contains("PRIVATE KEY") {
            return Err("this is a private key: give the hub only the public one");
        }
        let mut blocks = pem.split(PEM_START).skip(1);
        let first = blocks.next().ok_or(NO_PUBLIC_KEY)?;
        let further = blocks.filter(|block| !block.starts_with("CERTIFICATE"));
        let parse = |block| {
            let pem = format!("{PEM_START}{block}");
            [DecodingKey::from_rsa_pem, DecodingKey::from_ec_pem, DecodingKey::from_ed_pem]
                .iter()
                .find_map(|parse| parse(pem.as_bytes()).ok())
                .map_or(Err(NO_PUBLIC_KEY), Self::new)
        };
        std::iter::once(first).chain(further).map(parse).collect()
    }

    /// `None` unless `json` is a public key for signatures. A published secret is no secret.
    pub(super) fn from_jwk(mut json: Value) -> Option<Self> {
        tidy_numbers(&mut json);
        let named = json.get("alg").map(|name| name.as_str()?.parse::<Algorithm>().ok());
        let jwk: Jwk = serde_json::from_value(json).ok()?;
        let signs =
            jwk.common.public_key_use.as_ref().is_none_or(|it| *it == PublicKeyUse::Signature)
                && (jwk.common.key_operations.as_ref())
                    .is_none_or(|it| it.contains(&KeyOperations::Verify));
        let is_public = match &jwk.algorithm {
            AlgorithmParameters::RSA(_) | AlgorithmParameters::EllipticCurve(_) => true,
            AlgorithmParameters::OctetKeyPair(key) => key.curve == EllipticCurve::Ed25519,
            _ => false,
        };
        if !signs || !is_public {
            return None;
        }
        let mut key = Self::new(DecodingKey::from_jwk(&jwk).ok()?).ok()?;
        key.id = jwk.common.key_id;
        let algorithms = &mut key.validation.algorithms;
        algorithms.retain(|&algorithm| named.is_none_or(|named| named == Some(algorithm)));
        (!algorithms.is_empty()).then_some(key)
    }

    pub(super) fn takes(&self, algorithm: Algorithm) -> bool {
        self.validation.algorithms.contains(&algorithm)
    }

    /// `None` if this key has not signed `token`.
    pub(super) fn open(&self, token: &[u8]) -> Option<Result<Claims, String>> {
        match jsonwebtoken::decode(token, &self.material, &self.validation) {
            Ok(decoded) => Some(Claims::read(decoded.claims)),
            Err(error) => match error.kind() {
                ErrorKind::Json(cause) => {
                    Some(Err(format!("the token's claims are malformed: {cause}")))
                }
                _ => None,
            },
        }
    }

    fn new(material: DecodingKey) -> Result<Self, &'static str> {
        // The claims are judged in one place, by `Claims`.
        let validation = Validation {
            algorithms: algorithms_of(&material)?,
            required_spec_claims: Default::default(),
            validate_exp: false,
            validate_aud: false,
            ..Validation::default()
        };
        let fingerprint = match material.kind() {
            DecodingKeyKind::SecretOrDer(bytes) => Fingerprint::of(bytes),
            DecodingKeyKind::RsaModulusExponent { n, e } => Fingerprint::of((n, e)),
        };
        Ok(Self { id: None, fingerprint, material, validation })
    }
}

/// The library takes keys with which it can verify nothing, and then blames each signature.
fn algorithms_of(key: &DecodingKey) -> Result<Vec<Algorithm>, &'static str> {
    let family = key.family();
    let modulus_bytes = match (family, key.kind()) {
        (AlgorithmFamily::Hmac, _) => return Ok(family.algorithms().to_vec()),
        (_, DecodingKeyKind::RsaModulusExponent { n, .. }) => n.len(),
        (AlgorithmFamily::Rsa, DecodingKeyKind::SecretOrDer(der)) => {
            rsa::PublicKey::from_der(der).map_err(|_| NO_PUBLIC_KEY)?.modulus_len()
        }
        (_, DecodingKeyKind::SecretOrDer(point)) => {
            let curve = CURVES.iter().find(|(algorithm, curve)| {
                family.algorithms().contains(algorithm)
                    && ParsedPublicKey::new(*curve, point).is_ok()
            });
            let algorithms = curve.map(|(algorithm, _)| vec![*algorithm]);
            return algorithms.ok_or("the key's curve must be P-256, P-384 or Ed25519");
        }
    };
    let is_usable = RSA_BITS.contains(&(modulus_bytes * 8));
    let algorithms = is_usable.then(|| family.algorithms().to_vec());
    algorithms.ok_or("an RSA key must have 2,048 to 8,192 bits")
}

/// Some issuers pad their numbers, use base64's other alphabet, or leave a sign byte before an RSA
/// modulus, of which RFC 7518 warns in section 6.3.1.1.
fn tidy_numbers(jwk: &mut Value) {
    for name in ["n", "e", "x", "y"] {
        let Some(Value::String(text)) = jwk.get_mut(name) else { continue };
        *text = text.trim_end_matches('=').replace('+', "-").replace('/', "_");
        if let ("n", Ok([0, unsigned @ ..])) =
            (name, BASE64_URL_SAFE_NO_PAD.decode(&*text).as_deref())
        {
            *text = BASE64_URL_SAFE_NO_PAD.encode(unsigned);
        }
    }
}
