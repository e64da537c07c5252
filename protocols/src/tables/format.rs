//! How a client spells values: Delphi's `FormatSettings`, and sgc's switches for text.

use chrono::{DateTime, Datelike, NaiveDate, NaiveDateTime};
use rust_decimal::Decimal;

const ISO_DATE: &str = "%Y-%m-%d";
/// The decimal parser recurses for each leading zero, so enough of them would overflow the stack.
const MAX_DECIMAL_BYTES: usize = 64;

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Format {
    pub decimal_separator: char,
    /// Understood on the way in, and never sent: Delphi's `StrToFloat` refuses it.
    pub thousand_separator: Option<char>,
    /// `None` is RFC 3339.
    pub dates: Option<DateFormat>,
    /// Strings have a second layer of JSON's escapes.
    pub escape_text: bool,
    /// Strings are in base64, as blobs always are.
    pub encode_base64: bool,
}

/// A date and a time of day, as chrono's patterns.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct DateFormat {
    date: String,
    time_separator: String,
}

impl Format {
    /// What is stored, and what every other protocol sees.
    pub const PLAIN: Self = Self {
        decimal_separator: '.',
        thousand_separator: None,
        dates: None,
        escape_text: false,
        encode_base64: false,
    };

    /// Reads this format's decimals, and any other whose meaning is beyond doubt.
    pub(super) fn read_decimal(&self, text: &str) -> Result<Decimal, &'static str> {
        let (whole, fraction) = text.split_once(self.decimal_separator).unzip();
        let whole = whole.unwrap_or(text);
        let digits = match self.thousand_separator {
            Some(separator) if is_grouped(whole, separator) => whole.replace(separator, ""),
            _ if is_grouped(text, ',') && self.decimal_separator != ',' => {
                return Err("the comma could separate decimals or thousands");
            }
            _ => whole.replace(',', "."),
        };
        exact_decimal(&fraction.map(|fraction| format!("{digits}.{fraction}")).unwrap_or(digits))
    }

    pub(super) fn write_decimal(&self, decimal: Decimal) -> String {
        decimal.to_string().replace('.', self.decimal_separator.encode_utf8(&mut [0; 4]))
    }

    /// Reads this format's date-times, and ISO 8601's. One without an offset is in UTC.
    pub(super) fn read_date_time(&self, text: &str) -> Option<NaiveDateTime> {
        let ours = self.dates.as_ref();
        ours.and_then(|dates| read_local(text, &dates.date, " ", &dates.time_separator))
            .or_else(|| Some(DateTime::parse_from_rfc3339(text).ok()?.naive_utc()))
            .or_else(|| read_local(text, ISO_DATE, "T", ":"))
            .or_else(|| read_local(text, ISO_DATE, " ", ":"))
            // Below 100, the writer has left out the century.
            .filter(|moment| (100..=9999).contains(&moment.year()))
    }

    pub(super) fn write_date_time(&self, moment: NaiveDateTime) -> String {
        match &self.dates {
            Some(DateFormat { date, time_separator: colon }) => {
                moment.format(&format!("{date} %H{colon}%M{colon}%S%.f")).to_string()
            }
            None => moment.format("%Y-%m-%dT%H:%M:%S%.fZ").to_string(),
        }
    }
}

impl DateFormat {
    /// `pattern` is a `ShortDateFormat` such as `dd/mm/yyyy`, whose `/` stands for `date_separator`.
    pub fn new(pattern: &str, date_separator: char, time_separator: char) -> Result<Self, String> {
        let literal = |sign: char| sign.to_string().replace('%', "%%");
        let letters: Vec<char> = pattern.to_lowercase().chars().collect();
        let (mut date, mut parts) = (String::new(), Vec::new());
        for run in letters.chunk_by(|a, b| a == b && a.is_alphanumeric()) {
            let specifier = match (run[0], run.len()) {
                ('d', 1) => "%-d",
                ('d', 2) => "%d",
                ('m', 1) => "%-m",
                ('m', 2) => "%m",
                ('y', 2) => "%y",
                ('y', 4) => "%Y",
                (sign, _) if !sign.is_alphanumeric() => {
                    date += &literal(if sign == '/' { date_separator } else { sign });
                    continue;
                }
                _ => "",
            };
            date += specifier;
            parts.push(if specifier.is_empty() { '?' } else { run[0] });
        }
        parts.sort_unstable();
        if parts != ['d', 'm', 'y'] {
            return Err("a date format has one each of d or dd, m or mm, and yy or yyyy".into());
        }
        Ok(Self { date, time_separator: literal(time_separator) })
    }
}

/// A number as JSON spells it, with every digit kept.
pub(super) fn exact_decimal(text: &str) -> Result<Decimal, &'static str> {
    const TOO_LONG: &str = "a decimal has at most 28 digits";
    let (digits, exponent) = text.split_once(['e', 'E']).unwrap_or((text, "0"));
    let unsigned = digits.strip_prefix(['-', '+']).unwrap_or(digits).replacen('.', "", 1);
    let exponent = exponent.parse::<i16>().ok().filter(|_| is_digits(&unsigned));
    let exponent = exponent.ok_or("expected a decimal number")?;
    if digits.len() > MAX_DECIMAL_BYTES {
        return Err(TOO_LONG);
    }
    let decimal = Decimal::from_str_exact(digits).map_err(|_| TOO_LONG)?;
    let scale = decimal.scale() as i32 - i32::from(exponent);
    let mantissa = (10_i128.checked_pow(scale.min(0).unsigned_abs()))
        .and_then(|factor| decimal.mantissa().checked_mul(factor));
    Decimal::try_from_i128_with_scale(mantissa.ok_or(TOO_LONG)?, scale.max(0) as u32)
        .map_err(|_| TOO_LONG)
}

/// Whether `text` is like `1,234` or `-12,345,678`.
fn is_grouped(text: &str, separator: char) -> bool {
    text.trim_start_matches('-').split_once(separator).is_some_and(|(first, rest)| {
        (first.len() <= 3 && is_digits(first) && !first.starts_with('0'))
            && rest.split(separator).all(|group| group.len() == 3 && is_digits(group))
    })
}

fn is_digits(text: &str) -> bool {
    !text.is_empty() && text.bytes().all(|byte| byte.is_ascii_digit())
}

/// Delphi leaves out the time at midnight, and may leave out the seconds.
fn read_local(text: &str, date: &str, gap: &str, colon: &str) -> Option<NaiveDateTime> {
    let minutes = format!("{date}{gap}%H{colon}%M");
    NaiveDateTime::parse_from_str(text, &format!("{minutes}{colon}%S%.f"))
        .or_else(|_| NaiveDateTime::parse_from_str(text, &minutes))
        .or_else(|_| NaiveDate::parse_from_str(text, date).map(NaiveDateTime::from))
        .ok()
}
