//! A call's parameters, checked against its method. No number ever becomes a float.

use std::{borrow::Cow, fmt};

use serde_json::value::RawValue;
use wirehub_protocols::json::{Members, Text};

use super::table::{self, Shape, Spec};

/// Far more than any method needs, and little enough for a URL and a log line.
const MAX_BYTES: usize = 8 * 1024;
const MAX_BATCH: usize = 5;
const MAX_EXPONENT: usize = 40;

/// In the order of the method's table, so that equal calls have equal text. Shown as JSON.
#[derive(Default)]
pub struct Params(Vec<(&'static str, Value)>);

/// Shown as JSON.
pub enum Value {
    Text(String),
    /// A number or a boolean, as it is written.
    Literal(String),
    List(Vec<Value>),
    Object(Params),
}

impl Params {
    pub fn read(json: &RawValue, spec: &Spec, methods: &'static [Spec]) -> Result<Self, String> {
        if json.get().len() > MAX_BYTES {
            return Err(format!("they are longer than {MAX_BYTES} bytes"));
        }
        let members = match json.get() {
            "null" | "[]" => Vec::new(),
            text => {
                serde_json::from_str::<Members>(text)
                    .map_err(|_| "expected an object of the venue's parameters")?
                    .0
            }
        };
        let is_known = |name: &str| spec.params.iter().any(|param| param.name == name);
        if let Some((Text(name), _)) = members.iter().find(|(name, _)| !is_known(&name.0)) {
            let known: Vec<_> = spec.params.iter().map(|param| param.name).collect();
            return Err(format!("{} has no parameter {name:?}; it takes {known:?}", spec.name));
        }

        let mut params = Self::default();
        for param in &spec.params {
            let name = param.name;
            let mut given = members.iter().filter(|(own, _)| own.0 == name).map(|(_, json)| *json);
            let value = match (given.next().filter(|json| json.get() != "null"), given.next()) {
                (_, Some(_)) => Err("is given twice".into()),
                (Some(json), None) => Value::read(json, param.shape, methods),
                (None, None) if param.shape == Shape::Id => Ok(Value::Text(new_id())),
                (None, None) => continue,
            };
            params.push(name, value.map_err(|cause| format!("`{name}` {cause}"))?);
        }
        let is_missing =
            |group: &&Vec<_>| group.iter().all(|name: &&str| params.get(name).is_none());
        match spec.required.iter().find(is_missing) {
            Some(group) => Err(format!("{} needs `{}`", spec.name, group.join("` or `"))),
            None => Ok(params),
        }
    }

    fn push(&mut self, name: &'static str, value: Value) {
        self.0.push((name, value));
    }

    pub fn get(&self, name: &str) -> Option<&Value> {
        self.iter().find(|(own, _)| *own == name).map(|(_, value)| value)
    }

    pub fn iter(&self) -> impl Iterator<Item = &(&'static str, Value)> {
        self.0.iter()
    }

    /// The ids by which to look up what the call was about, such as `newClientOrderId "abc"`.
    pub fn order_ids(&self) -> Vec<String> {
        let is_id = |name: &str| {
            let name = name.to_ascii_lowercase().replace('_', "");
            name == "id" || ["orderid", "algoid", "listid"].iter().any(|part| name.contains(part))
        };
        let ids = self.iter().flat_map(|(name, value)| match value {
            _ if is_id(name) => vec![format!("{name} {value}")],
            Value::List(items) => items.iter().flat_map(Value::order_ids).collect(),
            _ => Vec::new(),
        });
        ids.collect()
    }
}

impl Value {
    /// As it goes into a query: text without its quotes, and all else as compact JSON.
    pub fn text(&self) -> Cow<'_, str> {
        match self {
            Self::Text(text) | Self::Literal(text) => text.into(),
            Self::List(_) | Self::Object(_) => self.to_string().into(),
        }
    }

    fn read(json: &RawValue, shape: Shape, methods: &'static [Spec]) -> Result<Self, String> {
        // A list may come as its JSON text, as Binance's own pages write it.
        let text = serde_json::from_str::<String>(json.get());
        let items = serde_json::from_str::<Vec<&RawValue>>(text.as_deref().unwrap_or(json.get()));
        let items: Result<_, _> = match (shape, items) {
            (Shape::List, Ok(items)) if items.is_empty() => return Err("is empty".into()),
            (Shape::List, Ok(items)) => items.into_iter().map(Self::scalar).collect(),
            (Shape::Batch { of }, Ok(items)) if (1..=MAX_BATCH).contains(&items.len()) => {
                let read = |(index, json)| {
                    Self::order(json, table::find(methods, of), methods)
                        .map_err(|cause| format!("has a mistake at index {index}: {cause}"))
                };
                items.into_iter().enumerate().map(read).collect()
            }
            (Shape::Batch { .. }, _) => return Err(format!("takes 1 to {MAX_BATCH} objects")),
            _ => return Self::scalar(json),
        };
        items.map(Self::List)
    }

    /// In a batch, Binance wants every value as a string.
    fn order(json: &RawValue, spec: &Spec, methods: &'static [Spec]) -> Result<Self, String> {
        let mut params = Params::read(json, spec, methods)?;
        params.0.iter_mut().for_each(|(_, value)| *value = Self::Text(value.text().into()));
        Ok(Self::Object(params))
    }

    fn scalar(json: &RawValue) -> Result<Self, String> {
        match json.get() {
            r#""""# => Err("is empty: leave it out instead".into()),
            word @ ("true" | "false") => Ok(Self::Literal(word.into())),
            text if text.starts_with(['[', '{', 'n']) => {
                Err("takes a string, a number or a boolean".into())
            }
            text if text.starts_with('"') => {
                serde_json::from_str(text).map(Self::Text).map_err(|_| "is not Unicode".into())
            }
            number => without_exponent(number).map(Self::Literal).ok_or("is out of range".into()),
        }
    }

    fn order_ids(&self) -> Vec<String> {
        if let Self::Object(params) = self { params.order_ids() } else { Vec::new() }
    }
}

/// Fits every venue's rule for a client's order id.
fn new_id() -> String {
    format!("wh{:032x}", rand::random::<u128>())
}

/// JavaScript writes 0.0000001 as `1e-7`, which venues refuse. Only the point moves.
fn without_exponent(number: &str) -> Option<String> {
    let Some((mantissa, exponent)) = number.split_once(['e', 'E']) else {
        return Some(number.into());
    };
    let shift = exponent.parse::<isize>().ok().filter(|it| it.unsigned_abs() <= MAX_EXPONENT)?;
    let (sign, mantissa) = mantissa.split_at(usize::from(mantissa.starts_with('-')));
    let (whole, fraction) = mantissa.split_once('.').unwrap_or((mantissa, ""));
    let width = shift.max(0).unsigned_abs();
    let digits = format!("{}{whole}{fraction:0<width$}", "0".repeat(MAX_EXPONENT));
    let (whole, fraction) =
        digits.split_at((MAX_EXPONENT + whole.len()).checked_add_signed(shift)?);
    let point = if fraction.is_empty() { "" } else { "." };
    Some(format!("{sign}{:0>1}{point}{fraction}", whole.trim_start_matches('0')))
}

impl fmt::Display for Params {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let members: Vec<_> =
            self.iter().map(|(name, value)| format!("\"{name}\":{value}")).collect();
        write!(f, "{{{}}}", members.join(","))
    }
}

impl fmt::Display for Value {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Text(text) => serde_json::json!(text).fmt(f),
            Self::Literal(text) => f.write_str(text),
            Self::List(items) => {
                write!(f, "[{}]", items.iter().map(Self::to_string).collect::<Vec<_>>().join(","))
            }
            Self::Object(params) => params.fmt(f),
        }
    }
}

#[cfg(test)]
mod tests {
    #[test]
    fn an_exponent_only_moves_the_point() {
        for (number, plain) in [
            ("1.10", Some("1.10")),
            ("1e-7", Some("0.0000001")),
            ("-1.250E-2", Some("-0.01250")),
            ("1.25e1", Some("12.5")),
            ("0.05e+2", Some("5")),
            ("12e3", Some("12000")),
            ("0e0", Some("0")),
            ("1e41", None),
            ("1e-99999999999999999999", None),
        ] {
            assert_eq!(super::without_exponent(number).as_deref(), plain, "{number}");
        }
    }
}
