use super::*;

/// `id` (the key), `name` and `price`.
pub fn quotes(channel: &str, style: Style) -> Table {
    let fields = vec![
        Field::new("id", FieldType::Integer),
        Field { size: Some(20), ..Field::new("name", FieldType::String) },
        Field::new("price", FieldType::Decimal),
    ];
    let schema = Schema::new(fields, &["id"]).unwrap();
    Table { name: "quotes".into(), channel: Channel::parse(channel).unwrap(), schema, style }
}

pub fn german() -> Format {
    Format {
        decimal_separator: ',',
        thousand_separator: Some('.'),
        dates: Some(DateFormat::new("dd/MM/yyyy", '.', ':').unwrap()),
        ..Format::PLAIN
    }
}

/// What the JSON value `json`, written in `from`, is in `to`.
fn convert(kind: FieldType, json: &str, from: &Format, to: &Format) -> Result<String, String> {
    let mut out = Vec::new();
    value::Value::read(json, &Field::new("f", kind), from)?.write(to, &mut out);
    Ok(String::from_utf8(out).unwrap())
}

fn key(kinds: &[FieldType], values: &[&str]) -> Key {
    let names: Vec<_> = (0..kinds.len()).map(|place| place.to_string()).collect();
    let fields = names.iter().zip(kinds).map(|(name, kind)| Field::new(name, *kind));
    let schema = Schema::new(fields.collect(), &names).unwrap();
    let members = names.iter().zip(values).map(|(name, value)| format!("{name:?}:{value}"));
    let json = format!("{{{}}}", members.collect::<Vec<_>>().join(","));
    Change::upsert(&schema, &Format::PLAIN, &json).unwrap().key().clone()
}

#[test]
fn values_are_read_in_every_spelling_and_written_in_one() {
    use FieldType::*;
    for (kind, given, stored) in [
        (Integer, r#""-7""#, "-7"),
        (Integer, "9007199254740993", r#""9007199254740993""#),
        (Integer, r#""""#, "null"),
        (Decimal, "12.250", r#""12.250""#),
        (Decimal, r#""12,25""#, r#""12.25""#),
        (Decimal, r#""0,125""#, r#""0.125""#),
        (Decimal, "1.5e-7", r#""0.00000015""#),
        (Decimal, r#""-2E3""#, r#""-2000""#),
        (Decimal, "0.1234567890123456789012345678", r#""0.1234567890123456789012345678""#),
        (Boolean, r#""True""#, "true"),
        (String, r#""""#, r#""""#),
        (String, r#""null""#, r#""null""#),
        (DateTime, r#""2026-03-01T01:30:00.25+02:00""#, r#""2026-02-28T23:30:00.250Z""#),
        (DateTime, r#""2026-03-01 01:30""#, r#""2026-03-01T01:30:00Z""#),
        (Blob, r#""sgc@b64:/w\r\nA=""#, r#""/wA=""#),
    ] {
        assert_eq!(convert(kind, given, &Format::PLAIN, &Format::PLAIN).as_deref(), Ok(stored));
    }
}

#[test]
fn a_value_that_would_be_changed_or_guessed_at_is_refused() {
    use FieldType::*;
    for (kind, given) in [
        (Integer, "1.5"),
        (Integer, "9223372036854775808"),
        (Decimal, r#""1,234""#),
        (Decimal, r#""1,234.5""#),
        (Decimal, r#""1_0""#),
        (Decimal, r#""NaN""#),
        (Decimal, "1e29"),
        (Decimal, "1e-29"),
        (Decimal, "1e32767"),
        (Decimal, "0.12345678901234567890123456789"),
        (Decimal, "[1]"),
        (Decimal, &format!(r#""{}1""#, "0".repeat(1_000_000))),
        (Boolean, "2"),
        (String, "7"),
        (String, r#""\ud800""#),
        (DateTime, r#""2026-02-30""#),
        (DateTime, r#""26-02-03""#),
        (Blob, r#""*""#),
    ] {
        assert!(convert(kind, given, &Format::PLAIN, &Format::PLAIN).is_err(), "{given}");
    }
}

#[test]
fn a_format_applies_in_both_directions() {
    use FieldType::*;
    let escaped = Format { escape_text: true, ..Format::PLAIN };
    let base64 = Format { encode_base64: true, ..Format::PLAIN };
    let american = DateFormat::new("m/d/yy", '/', '.').ok();
    let american = Format { dates: american, ..Format::PLAIN };
    for (format, kind, theirs, plain) in [
        (&german(), Decimal, r#""-1234,50""#, r#""-1234.50""#),
        (&german(), DateTime, r#""31.12.2026 23:59:58""#, r#""2026-12-31T23:59:58Z""#),
        (&american, DateTime, r#""1/2/26 03.04.05""#, r#""2026-01-02T03:04:05Z""#),
        (&escaped, String, r#""a\\\"b\\n""#, r#""a\"b\n""#),
        (&base64, String, r#""w6k=""#, r#""é""#),
    ] {
        assert_eq!(convert(kind, theirs, format, &Format::PLAIN).unwrap(), plain);
        assert_eq!(convert(kind, plain, &Format::PLAIN, format).unwrap(), theirs);
    }
    let read = |kind, json| convert(kind, json, &german(), &Format::PLAIN).unwrap();
    assert_eq!(read(Decimal, r#""1.234.567,8""#), r#""1234567.8""#);
    assert_eq!(read(Decimal, r#""12.25""#), r#""12.25""#);
    assert_eq!(read(Decimal, "1.234"), r#""1.234""#);
    assert_eq!(read(DateTime, r#""1.2.2026""#), r#""2026-02-01T00:00:00Z""#);
    assert!(DateFormat::new("dd/mmm/yyyy", '/', ':').is_err());
}

#[test]
fn keys_sort_as_their_values_do() {
    use FieldType::*;
    let rising = |kinds: &[FieldType], rows: &[&[&str]]| {
        assert!(rows.iter().map(|row| key(kinds, row)).is_sorted_by(|a, b| a < b), "{rows:?}");
    };
    rising(&[Integer], &[&["-300"], &["-1"], &["0"], &["2"], &["10"]]);
    rising(&[Decimal], &[&["-1.5"], &["-1.25"], &["-0.1"], &["0"], &["0.09"], &["0.1"], &["10"]]);
    rising(
        &[String, String],
        &[&[r#""a""#, r#""bc""#], &[r#""a\u0000""#, r#""""#], &[r#""ab""#, r#""c""#]],
    );
    assert_eq!(key(&[Decimal], &["1.5"]), key(&[Decimal], &[r#""1.50""#]));
}

#[test]
fn a_change_keeps_the_fields_that_it_does_not_name() {
    let schema = quotes("q", Style::PLAIN).schema;
    let apply = |json, old| {
        Change::upsert(&schema, &Format::PLAIN, json).unwrap().apply(&schema, old).unwrap().unwrap()
    };
    let (first, _) = apply(r#"{"NAME":"ACME","id":7}"#, None);
    assert_eq!(first.as_str(), r#"{"id":7,"name":"ACME","price":null}"#);
    let (second, changed) = apply(r#"{"id":7,"price":1}"#, Some(&first));
    assert_eq!((second.as_str(), changed), (r#"{"id":7,"name":"ACME","price":"1"}"#, vec![2]));
}

#[test]
fn a_bad_row_names_the_field_and_the_cause() {
    let schema = quotes("q", Style::PLAIN).schema;
    for (json, error) in [
        ("[7]", "a row must be a JSON object"),
        (r#"{"name":"a"}"#, r#"field "id": a key field needs a value"#),
        (r#"{"id":null}"#, r#"field "id": a key field needs a value"#),
        (r#"{"id":1,"ID":2}"#, r#"field "ID": it is given twice"#),
        (r#"{"id":1,"cost":2}"#, r#"field "cost": the table has no such field"#),
        (r#"{"id":1,"price":"x"}"#, r#"field "price": expected a decimal number"#),
        (
            r#"{"id":1,"name":"123456789012345678901"}"#,
            r#"field "name": longer than 20 characters"#,
        ),
    ] {
        assert_eq!(Change::upsert(&schema, &Format::PLAIN, json).unwrap_err().to_string(), error);
    }
}
