//! `[[datasets]]`: tables that are kept in the store.

use std::{collections::BTreeMap, num::NonZeroUsize};

use serde::Deserialize;
use toml::Spanned;
use wirehub_protocols::{
    Channel,
    tables::{DateFormat, Field, FieldType, Format, Schema, Style, Table, UpdateMode},
};

use super::Problem;

/// The channel of the table NAME is this and NAME.
pub const CHANNEL_PREFIX: &str = "dataset.";

const DEFAULT_MAX_ROWS: usize = 5_000_000;
const DEFAULT_MAX_BYTES: usize = 1 << 30;

#[derive(Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct DatasetConfig {
    name: String,
    key: Vec<String>,
    /// The spans give their order in the file, which Dataset clients see.
    fields: BTreeMap<String, Spanned<toml::Value>>,
    #[serde(default)]
    pub read_only: bool,
    #[serde(default)]
    update_mode: UpdateMode,
    auto_sync: Option<bool>,
    #[serde(default)]
    format: FormatConfig,
    max_rows: Option<NonZeroUsize>,
    max_bytes: Option<NonZeroUsize>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct FieldConfig {
    #[serde(rename = "type")]
    kind: FieldType,
    size: Option<NonZeroUsize>,
    #[serde(default)]
    required: bool,
}

#[derive(Debug, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
struct FormatConfig {
    decimal_separator: Option<char>,
    thousand_separator: Option<char>,
    short_date_format: Option<String>,
    date_separator: Option<char>,
    time_separator: Option<char>,
    escape_text: bool,
    encode_base64: bool,
}

pub(super) fn check(datasets: &[DatasetConfig]) -> Result<(), Problem> {
    super::check_unique("datasets", datasets, |dataset| &dataset.name)?;
    datasets.iter().enumerate().try_for_each(|(index, dataset)| {
        let locate =
            |Problem { key, cause }| Problem::new(format!("datasets[{index}].{key}"), cause);
        dataset.table().map(drop).map_err(locate)
    })
}

impl DatasetConfig {
    /// A problem's key is relative to this dataset.
    pub fn table(&self) -> Result<Table, Problem> {
        let is_plain = |letter: char| letter.is_ascii_alphanumeric() || "-_".contains(letter);
        let channel = Channel::parse(&format!("{CHANNEL_PREFIX}{}", self.name)).ok();
        let channel = channel
            .filter(|_| !self.name.is_empty() && self.name.chars().all(is_plain))
            .ok_or_else(|| Problem::new("name", "use only letters, digits, `-` and `_`"))?;

        let mut fields: Vec<_> = self.fields.iter().collect();
        fields.sort_by_key(|(_, value)| value.span().start);
        let fields = fields.into_iter().map(|(name, value)| {
            field(name, value.get_ref())
                .map_err(|cause| Problem::new(format!("fields.{name}"), cause))
        });
        let schema = Schema::new(fields.collect::<Result<_, _>>()?, &self.key)
            .map_err(|cause| Problem::new("key", cause))?;

        let style = Style {
            format: self.format.format()?,
            update_mode: self.update_mode,
            auto_sync: self.auto_sync.unwrap_or(true),
        };
        Ok(Table { name: self.name.as_str().into(), channel, schema, style })
    }

    pub fn max_rows(&self) -> usize {
        self.max_rows.map_or(DEFAULT_MAX_ROWS, NonZeroUsize::get)
    }

    pub fn max_bytes(&self) -> usize {
        self.max_bytes.map_or(DEFAULT_MAX_BYTES, NonZeroUsize::get)
    }
}

/// A type's name, or a table with more.
fn field(name: &str, value: &toml::Value) -> Result<Field, String> {
    let cause = |error: toml::de::Error| error.message().to_owned();
    if !value.is_table() {
        return Ok(Field::new(name, value.clone().try_into().map_err(cause)?));
    }
    let FieldConfig { kind, size, required } = value.clone().try_into().map_err(cause)?;
    if size.is_some() && !matches!(kind, FieldType::String | FieldType::Blob) {
        return Err("only a string or a blob has a size".into());
    }
    Ok(Field { size: size.map(NonZeroUsize::get), required, ..Field::new(name, kind) })
}

impl FormatConfig {
    fn format(&self) -> Result<Format, Problem> {
        let decimal_separator = self.decimal_separator.unwrap_or('.');
        if !".,".contains(decimal_separator) {
            return Err(Problem::new("format.decimal_separator", r#"must be "." or ",""#));
        }
        let is_unfit = |sign: char| sign == decimal_separator || sign.is_alphanumeric();
        if self.thousand_separator.is_some_and(is_unfit) {
            let cause = "must not be a letter, a digit or the decimal separator";
            return Err(Problem::new("format.thousand_separator", cause));
        }
        let dates = match (&self.short_date_format, self.date_separator.or(self.time_separator)) {
            (Some(pattern), _) => {
                let (date, time) = (self.date_separator, self.time_separator);
                let dates = DateFormat::new(pattern, date.unwrap_or('/'), time.unwrap_or(':'));
                Some(dates.map_err(|cause| Problem::new("format.short_date_format", cause))?)
            }
            (None, Some(_)) => {
                let cause = "date_separator and time_separator need a short_date_format";
                return Err(Problem::new("format", cause));
            }
            (None, None) => None,
        };
        let Self { thousand_separator, escape_text, encode_base64, .. } = *self;
        Ok(Format { decimal_separator, thousand_separator, dates, escape_text, encode_base64 })
    }
}
