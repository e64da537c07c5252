//! A price or size with the venue's own digits. None passes through a float.

use std::{fmt, str::FromStr};

use bytes::{BufMut, BytesMut};
use rust_decimal::Decimal;
use serde::{Deserialize, Deserializer, de::Error};
use serde_json::value::RawValue;

/// One more digit must still fit.
const MAX_UNITS: u128 = 10u128.pow(37);
const MAX_PLACES: u32 = 64;

/// `units` × 10^-`places`. A size can have more digits than a [`Decimal`] holds.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Number {
    units: i128,
    places: u32,
}

impl Number {
    pub fn is_zero(self) -> bool {
        self.units == 0
    }

    pub fn to_decimal(self) -> Result<Decimal, rust_decimal::Error> {
        Decimal::try_from_i128_with_scale(self.units, self.places)
    }

    /// Appends a JSON string.
    pub fn write(self, out: &mut BytesMut) {
        let (mut buffer, units) = (itoa::Buffer::new(), self.units.unsigned_abs());
        let digits = match u64::try_from(units) {
            Ok(units) => buffer.format(units),
            Err(_) => buffer.format(units),
        };
        let places = self.places as usize;
        let (whole, fraction) = digits.as_bytes().split_at(digits.len().saturating_sub(places));
        out.extend_from_slice(if self.units < 0 { b"\"-" } else { b"\"" });
        out.extend_from_slice(if whole.is_empty() { b"0" } else { whole });
        if places > 0 {
            out.extend_from_slice(b".");
            out.put_bytes(b'0', places - fraction.len());
            out.extend_from_slice(fraction);
        }
        out.extend_from_slice(b"\"");
    }

    fn parse(text: &str) -> Option<Self> {
        let unsigned = text.strip_prefix('-').unwrap_or(text);
        let (mut units, mut digits, mut point, mut exponent) = (0u128, 0i64, None, 0);
        for (index, byte) in unsigned.bytes().enumerate() {
            match byte {
                b'0'..=b'9' if units < MAX_UNITS => {
                    units = units * 10 + u128::from(byte - b'0');
                    digits += 1;
                }
                b'.' if point.is_none() => point = Some(digits),
                b'e' | b'E' => {
                    exponent = unsigned[index + 1..].parse::<i16>().ok()?.into();
                    break;
                }
                _ => return None,
            }
        }
        let places = digits - point.unwrap_or(digits) - exponent;
        if places < 0 {
            units = units.checked_mul(10u128.checked_pow(u32::try_from(-places).ok()?)?)?;
        }
        let (units, places) = (i128::try_from(units).ok()?, u32::try_from(places.max(0)).ok()?);
        let units = if unsigned.len() < text.len() { -units } else { units };
        (digits > 0 && places <= MAX_PLACES).then_some(Self { units, places })
    }
}

impl FromStr for Number {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        Self::parse(text).ok_or_else(|| format!("{text:.50} is not a decimal of up to 38 digits"))
    }
}

impl From<Decimal> for Number {
    fn from(decimal: Decimal) -> Self {
        Self { units: decimal.mantissa(), places: decimal.scale() }
    }
}

/// From a JSON number or string.
impl<'de> Deserialize<'de> for Number {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let json = <&RawValue>::deserialize(deserializer)?.get();
        let unquoted = json.strip_prefix('"').and_then(|rest| rest.strip_suffix('"'));
        unquoted.unwrap_or(json).parse().map_err(Error::custom)
    }
}

/// As a JSON string.
impl fmt::Display for Number {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut out = BytesMut::new();
        self.write(&mut out);
        f.write_str(&String::from_utf8_lossy(&out))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn digits_are_kept_and_exponents_written_out() {
        let long = "123456789012345.123456789012345678";
        for (json, digits) in [
            ("0.80000000", "0.80000000"),
            (r#""0.00000""#, "0.00000"),
            ("9.2E-7", "0.00000092"),
            ("5.0e-7", "0.00000050"),
            ("4.0E7", "40000000"),
            ("1.2345E+2", "123.45"),
            (r#""-0.05""#, "-0.05"),
            (long, long),
        ] {
            let number: Number = serde_json::from_str(json).unwrap();
            assert_eq!(number.to_string(), format!("{digits:?}"));
        }
    }

    #[test]
    fn anything_else_is_refused() {
        for text in ["", ".", "-", "1.2.3", "1e", "1e999", "1e-999", "NaN", "1\"", &"9".repeat(39)]
        {
            assert!(text.parse::<Number>().is_err(), "{text}");
        }
    }
}
