//! Values from JSON to MessagePack, and back.

use base64::{Engine, prelude::BASE64_STANDARD};
use chrono::{DateTime, Datelike, SecondsFormat};
use rmpv::ValueRef;
use serde::ser::{Error, Serialize, Serializer};
use serde_json::value::RawValue;

use crate::json::Text;

/// How deep a value may nest, which is also the JavaScript encoder's limit.
pub const MAX_DEPTH: usize = 100;

/// The JavaScript client drops its connection when a map has this key.
pub const REFUSED_KEY: &str = "__proto__";

/// Markers, to which a length of up to 15 is added.
pub const EMPTY_MAP: u8 = 0x80;
pub const EMPTY_ARRAY: u8 = 0x90;

const TIMESTAMP: i8 = -1;

pub fn pack<'a>(value: impl Into<ValueRef<'a>>, out: &mut Vec<u8>) {
    rmpv::encode::write_value_ref(out, &value.into()).expect("writing to memory cannot fail");
}

/// Appends valid JSON as one MessagePack value. Returns false, and appends nothing, if clients
/// could not read the value: it is too deep, or has a lone surrogate or the [`REFUSED_KEY`].
pub fn pack_json(json: &str, out: &mut Vec<u8>) -> bool {
    let start = out.len();
    let packed = pack_tokens(json, out).is_some();
    if !packed {
        out.truncate(start);
    }
    packed
}

/// Byte arrays become base64 and timestamps RFC 3339, as the JSON clients would have sent them.
pub fn to_json(value: &ValueRef<'_>) -> Result<Box<RawValue>, String> {
    serde_json::value::to_raw_value(&AsJson(value))
        .map_err(|error| format!("the value has no JSON form: {error}"))
}

/// An array or a map whose end has not been reached.
struct Open {
    marker_at: usize,
    /// Keys count too.
    elements: usize,
}

/// One pass and no tree, since this is on the fan-out path. Unlike serde_json's, the standard
/// library's float parser is exact.
fn pack_tokens(mut json: &str, out: &mut Vec<u8>) -> Option<()> {
    let mut open: Vec<Open> = Vec::new();
    while let Some(first) = json.bytes().next() {
        let mut length = 1;
        match first {
            b',' | b':' | b' ' | b'\t' | b'\r' | b'\n' => {}
            b']' | b'}' => write_length(&open.pop()?, out),
            _ => {
                let is_key = open.last_mut().is_some_and(|parent| {
                    parent.elements += 1;
                    out[parent.marker_at] == EMPTY_MAP && parent.elements % 2 == 1
                });
                match first {
                    b'[' | b'{' if open.len() == MAX_DEPTH => return None,
                    b'[' | b'{' => {
                        open.push(Open { marker_at: out.len(), elements: 0 });
                        out.push(if first == b'[' { EMPTY_ARRAY } else { EMPTY_MAP });
                    }
                    b'"' => length = pack_string(json, is_key, out)?,
                    _ => length = pack_literal(json, out)?,
                }
            }
        }
        json = json.get(length..)?;
    }
    Some(())
}

/// Packs the string that `json` starts with, and returns its length there.
fn pack_string(json: &str, is_key: bool, out: &mut Vec<u8>) -> Option<usize> {
    let mut strings = serde_json::Deserializer::from_str(json).into_iter();
    let Text(text) = strings.next()?.ok()?;
    if is_key && text == REFUSED_KEY {
        return None;
    }
    pack(&*text, out);
    Some(strings.byte_offset())
}

/// Packs the number, boolean or null that `json` starts with, and returns its length there.
fn pack_literal(json: &str, out: &mut Vec<u8>) -> Option<usize> {
    let ends = |byte: u8| matches!(byte, b',' | b']' | b'}') || byte.is_ascii_whitespace();
    let literal = &json[..json.bytes().position(ends).unwrap_or(json.len())];
    let value = match literal {
        "null" => ValueRef::Nil,
        "true" => ValueRef::Boolean(true),
        "false" => ValueRef::Boolean(false),
        number => (number.parse::<i64>().map(ValueRef::from))
            .or_else(|_| number.parse::<u64>().map(ValueRef::from))
            .or_else(|_| number.parse().map(ValueRef::F64))
            .ok()?,
    };
    pack(value, out);
    Some(literal.len())
}

fn write_length(&Open { marker_at, elements }: &Open, out: &mut Vec<u8>) {
    let (length, marker_16) =
        if out[marker_at] == EMPTY_MAP { (elements / 2, 0xde) } else { (elements, 0xdc) };
    let bytes = (length as u32).to_be_bytes();
    let (marker, bytes) = match length {
        0..16 => (out[marker_at] + length as u8, &bytes[4..]),
        16..0x1_0000 => (marker_16, &bytes[2..]),
        _ => (marker_16 + 1, &bytes[..]),
    };
    out[marker_at] = marker;
    out.splice(marker_at + 1..marker_at + 1, bytes.iter().copied());
}

struct AsJson<'a>(&'a ValueRef<'a>);

impl Serialize for AsJson<'_> {
    fn serialize<S: Serializer>(&self, json: S) -> Result<S::Ok, S::Error> {
        match self.0 {
            ValueRef::Nil => json.serialize_unit(),
            ValueRef::Boolean(value) => json.serialize_bool(*value),
            ValueRef::Integer(number) => match number.as_u64() {
                Some(number) => json.serialize_u64(number),
                None => number.as_i64().serialize(json),
            },
            ValueRef::F32(number) if number.is_finite() => json.serialize_f32(*number),
            ValueRef::F64(number) if number.is_finite() => json.serialize_f64(*number),
            ValueRef::F32(_) | ValueRef::F64(_) => Err(Error::custom("a number is not finite")),
            ValueRef::String(text) => match text.as_str() {
                Some(text) => json.serialize_str(text),
                None => Err(Error::custom("a string is not UTF-8")),
            },
            ValueRef::Binary(bytes) => json.serialize_str(&BASE64_STANDARD.encode(bytes)),
            ValueRef::Array(items) => json.collect_seq(items.iter().map(AsJson)),
            ValueRef::Map(entries) => {
                json.collect_map(entries.iter().map(|(key, value)| (AsJson(key), AsJson(value))))
            }
            ValueRef::Ext(TIMESTAMP, bytes) => match timestamp(bytes) {
                Some(text) => json.serialize_str(&text),
                None => Err(Error::custom("a timestamp is not within the years 0 to 9999")),
            },
            ValueRef::Ext(kind, _) => Err(Error::custom(format_args!("extension type {kind}"))),
        }
    }
}

/// MessagePack's timestamp, which is how clients send a `Date` or a `DateTime`.
fn timestamp(bytes: &[u8]) -> Option<String> {
    let number = |bytes: &[u8]| bytes.iter().fold(0, |sum, byte| sum << 8 | u64::from(*byte));
    let (seconds, nanos) = match bytes.len() {
        4 => (number(bytes), 0),
        8 => (number(bytes) & ((1 << 34) - 1), number(bytes) >> 34),
        12 => (number(&bytes[4..]), number(&bytes[..4])),
        _ => return None,
    };
    // chrono would take more than a second of nanoseconds for a leap second.
    let nanos = u32::try_from(nanos).ok().filter(|nanos| *nanos < 1_000_000_000)?;
    let time = DateTime::from_timestamp(seconds.cast_signed(), nanos)?;
    let digits = if nanos % 1_000_000 == 0 { SecondsFormat::Millis } else { SecondsFormat::Nanos };
    (0..=9999).contains(&time.year()).then(|| time.to_rfc3339_opts(digits, true))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn round_trip(json: &str) -> Option<String> {
        let mut packed = Vec::new();
        if !pack_json(json, &mut packed) {
            assert_eq!(packed, b"");
            return None;
        }
        let mut rest = &packed[..];
        let value = rmpv::decode::read_value_ref(&mut rest).unwrap();
        assert_eq!(rest, b"");
        Some(to_json(&value).unwrap().to_string())
    }

    #[test]
    fn values_keep_their_order_and_their_digits() {
        let json = r#"{"z":[null,true,false,{},[]],"a":"é\"\n]","__":"__proto__","n":[-9223372036854775808,18446744073709551615,0.30000000000000004,51.708947112827005]}"#;
        assert_eq!(round_trip(json).unwrap(), json);
        assert_eq!(round_trip(" { \"a\" :\r\n\t[ 1 , 2e2 ] } ").unwrap(), r#"{"a":[1,200.0]}"#);
        assert_eq!(round_trip("7").unwrap(), "7");
    }

    #[test]
    fn collections_of_every_length_class_are_packed() {
        for length in [15, 16, 65_535, 65_536] {
            let (items, members) =
                (vec!["1"; length].join(","), vec![r#""k":1"#; length].join(","));
            let json = format!("[[{items}],{{{members}}},2]");
            assert!(round_trip(&json) == Some(json), "length {length}");
        }
    }

    #[test]
    fn what_clients_could_not_read_is_not_packed() {
        let nested = |depth| "[".repeat(depth) + &"]".repeat(depth);
        assert_eq!(round_trip(&nested(MAX_DEPTH)), Some(nested(MAX_DEPTH)));
        assert_eq!(round_trip(&nested(MAX_DEPTH + 1)), None);
        assert_eq!(round_trip(r#"["\ud800"]"#), None);
        assert_eq!(round_trip(r#"{"a":{"_\u005fproto__":1}}"#), None);
    }

    #[test]
    fn timestamps_of_each_width_become_text() {
        let text = |bytes: &[u8]| timestamp(bytes).unwrap();
        assert_eq!(text(&951_782_400_u32.to_be_bytes()), "2000-02-29T00:00:00.000Z");
        assert_eq!(
            text(&(5_u64 << 34 | 1_700_000_000).to_be_bytes()),
            "2023-11-14T22:13:20.000000005Z"
        );
        assert_eq!(text(&[&[0; 4][..], &[0xff; 8]].concat()), "1969-12-31T23:59:59.000Z");
        assert_eq!(timestamp(&[0x7f; 12]), None);
    }

    #[test]
    fn what_json_cannot_hold_is_an_error() {
        let array_key = ValueRef::Map(vec![(ValueRef::Array(Vec::new()), ValueRef::Nil)]);
        for value in [ValueRef::F64(f64::NAN), ValueRef::Ext(7, b"x"), array_key] {
            assert!(to_json(&value).unwrap_err().starts_with("the value has no JSON form"));
        }
    }
}
