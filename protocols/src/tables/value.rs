//! One field's value in one row.

use std::borrow::Cow;

use base64::{Engine, prelude::BASE64_STANDARD};
use chrono::NaiveDateTime;
use rust_decimal::Decimal;

use super::{Field, FieldType, Format, format::exact_decimal};
use crate::json::{Text, write_string};

/// JavaScript would round an integer beyond this, so it travels as a string.
const MAX_SAFE_INTEGER: u64 = (1 << 53) - 1;

#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Value {
    Null,
    Integer(i64),
    Decimal(Decimal),
    String(String),
    Boolean(bool),
    DateTime(NaiveDateTime),
    Blob(Vec<u8>),
}

type Cause = Cow<'static, str>;

impl Value {
    /// Reads the JSON value `json`. The error is the cause, and never quotes the value.
    pub fn read(json: &str, field: &Field, format: &Format) -> Result<Self, Cause> {
        let quoted = match json.starts_with('"').then(|| serde_json::from_str(json)) {
            Some(Ok(Text(text))) => Some(text),
            Some(Err(_)) => return Err("the text is not Unicode".into()),
            None => None,
        };
        let text = quoted.as_deref().unwrap_or(json);
        let value = match (field.kind, &quoted) {
            _ if json == "null" => Self::Null,
            (FieldType::String, Some(text)) => Self::String(read_text(text, format)?),
            (FieldType::Blob, Some(text)) => Self::Blob(read_base64(text)?),
            (FieldType::String | FieldType::Blob, None) => return Err("expected a string".into()),
            // How Delphi spells a null as text.
            _ if text.is_empty() => Self::Null,
            (FieldType::Integer, _) => {
                Self::Integer(text.parse().map_err(|_| "expected an integer of at most 64 bits")?)
            }
            (FieldType::Decimal, Some(text)) => Self::Decimal(format.read_decimal(text)?),
            (FieldType::Decimal, None) => Self::Decimal(exact_decimal(json)?),
            (FieldType::Boolean, _) => {
                Self::Boolean(text.to_lowercase().parse().map_err(|_| "expected true or false")?)
            }
            (FieldType::DateTime, _) => Self::DateTime(
                (format.read_date_time(text))
                    .ok_or("expected a date and time, in the table's format or ISO 8601")?,
            ),
        };
        match (&value, field.size) {
            (Self::String(text), Some(size)) if text.chars().count() > size => {
                Err(format!("longer than {size} characters").into())
            }
            (Self::Blob(bytes), Some(size)) if bytes.len() > size => {
                Err(format!("longer than {size} bytes").into())
            }
            _ => Ok(value),
        }
    }

    /// Appends one JSON value.
    pub fn write(&self, format: &Format, out: &mut Vec<u8>) {
        let text: Cow<'_, str> = match self {
            Self::Null => return out.extend(b"null"),
            Self::Boolean(flag) => return out.extend(flag.to_string().bytes()),
            Self::Integer(number) if number.unsigned_abs() <= MAX_SAFE_INTEGER => {
                return out.extend(itoa::Buffer::new().format(*number).bytes());
            }
            Self::Integer(number) => number.to_string().into(),
            Self::Decimal(decimal) => format.write_decimal(*decimal).into(),
            Self::DateTime(moment) => format.write_date_time(*moment).into(),
            Self::Blob(bytes) => BASE64_STANDARD.encode(bytes).into(),
            Self::String(text) if format.encode_base64 => BASE64_STANDARD.encode(text).into(),
            Self::String(text) if format.escape_text => {
                let quoted = serde_json::Value::from(&**text).to_string();
                quoted[1..quoted.len() - 1].to_owned().into()
            }
            Self::String(text) => text.into(),
        };
        write_string(&text, out);
    }

    /// Appends bytes that sort as the values do, and are no prefix of another value's. They are
    /// stored, and never change.
    pub fn write_key(&self, out: &mut Vec<u8>) {
        let signed = |number: i64| (number ^ i64::MIN).to_be_bytes();
        match self {
            Self::Null => {}
            Self::Boolean(flag) => out.push((*flag).into()),
            Self::Integer(number) => out.extend(signed(*number)),
            Self::Decimal(decimal) => {
                let unit = 10_i128.pow(decimal.scale());
                let padding = 10_i128.pow(Decimal::MAX_SCALE - decimal.scale());
                for part in [decimal.mantissa() / unit, decimal.mantissa() % unit * padding] {
                    out.extend((part ^ i128::MIN).to_be_bytes());
                }
            }
            Self::DateTime(moment) => {
                out.extend(signed(moment.and_utc().timestamp()));
                out.extend(moment.and_utc().timestamp_subsec_nanos().to_be_bytes());
            }
            Self::String(text) => write_terminated(text.as_bytes(), out),
            Self::Blob(bytes) => write_terminated(bytes, out),
        }
    }
}

fn read_text(text: &str, format: &Format) -> Result<String, &'static str> {
    if format.encode_base64 {
        String::from_utf8(read_base64(text)?).map_err(|_| "the text in the base64 is not UTF-8")
    } else if format.escape_text {
        // Text with no valid second layer is taken as it is.
        Ok(serde_json::from_str(&format!("\"{text}\"")).unwrap_or_else(|_| text.into()))
    } else {
        Ok(text.into())
    }
}

/// Delphi's encoder breaks its output into lines.
fn read_base64(text: &str) -> Result<Vec<u8>, &'static str> {
    let text = text.strip_prefix("sgc@b64:").unwrap_or(text).replace(['\r', '\n'], "");
    BASE64_STANDARD.decode(text).map_err(|_| "expected base64")
}

fn write_terminated(bytes: &[u8], out: &mut Vec<u8>) {
    for &byte in bytes {
        out.push(byte);
        out.extend((byte == 0).then_some(u8::MAX));
    }
    out.extend([0, 0]);
}
