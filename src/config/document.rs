//! Turns TOML, variables and flags into a [`Config`], and any fault into its key, line and cause.

use std::{collections::BTreeMap, fmt, path::Path};

use toml::{
    Spanned,
    de::{DeTable, DeValue, ValueDeserializer},
};

use super::{
    Check, Config, Problem,
    text::{bare, line_at},
    values::BASE_FOLDER,
    written::Written,
};

type Value<'a> = Spanned<DeValue<'a>>;
type Variables = BTreeMap<String, String>;

#[derive(Debug, thiserror::Error)]
pub struct ConfigError {
    /// A file and line, a variable or a flag.
    place: String,
    key: String,
    cause: String,
}

/// A value from outside the file.
pub struct Override {
    /// The variable or flag that gave it.
    pub source: String,
    /// Such as `server.listen` or `feeds[0].url`.
    pub key: String,
    pub value: String,
}

pub fn load(
    file: Option<&Path>,
    text: &str,
    variables: &Variables,
    flags: Vec<Override>,
    check: Check,
) -> Result<Config, ConfigError> {
    let named = variables.iter().filter_map(|(name, value)| Override::from_variable(name, value));
    let sources = Sources { file, text, overrides: named.chain(flags).collect() };
    let table = DeTable::parse(text).map_err(|error| {
        let offset = error.span().map_or(0, |span| span.start);
        let cause = format!("{}{}", error.message(), lookalike_on_line(text, offset));
        sources.error(Problem::new(key_on_line(text, offset), cause), Some(offset))
    })?;
    let mut root = Spanned::new(table.span(), DeValue::Table(table.into_inner()));
    let locate = |problem: Problem, root: &mut Value<'_>| {
        let offset = offset_of(root, &problem.key);
        sources.error(problem, offset)
    };

    expand_all(&mut root, "", variables).map_err(|problem| locate(problem, &mut root))?;
    for Override { key, value, .. } in &sources.overrides {
        let Some(slot) = find(&mut root, key, true) else {
            return Err(sources.error(Problem::new(key, "there is no such key"), None));
        };
        *slot.get_mut() = DeValue::String(value.into());
    }

    BASE_FOLDER.set(file.and_then(Path::parent).map(Path::to_owned).unwrap_or_default());
    let mut config: Config = loop {
        let error = match serde_path_to_error::deserialize(ValueDeserializer::from(root.clone())) {
            Ok(config) => break config,
            Err(error) => error,
        };
        let key = error.path().to_string();
        if !sources.retype_override(&mut root, &key) {
            // A fault that is found after an item has been read has the span of its whole list.
            let of_item = offset_of(&mut root, &key).filter(|_| key.ends_with(']'));
            let offset = of_item.or(error.inner().span().map(|span| span.start));
            return Err(sources.error(Problem::new(key, error.inner().message()), offset));
        }
    };
    config.written = Written::of(root.get_ref());
    let config = config.complete(file.is_some());
    config
        .and_then(|config| check(&config).map(|()| config))
        .map_err(|problem| locate(problem, &mut root))
}

struct Sources<'a> {
    file: Option<&'a Path>,
    text: &'a str,
    overrides: Vec<Override>,
}

impl Sources<'_> {
    fn error(&self, Problem { key, cause }: Problem, offset: Option<usize>) -> ConfigError {
        let from_override = self.overrides.iter().rfind(|given| {
            let (outer, inner) =
                if given.key.len() < key.len() { (&given.key, &key) } else { (&key, &given.key) };
            inner
                .strip_prefix(outer)
                .is_some_and(|rest| rest.is_empty() || rest.starts_with(['.', '[']))
        });
        let place = match (from_override, self.file, offset) {
            (Some(given), ..) => given.source.clone(),
            (None, Some(file), Some(offset)) => {
                format!("{}, line {}", file.display(), line_at(self.text.as_bytes(), offset))
            }
            (None, Some(file), None) => file.display().to_string(),
            (None, None, _) => "the configuration".into(),
        };
        ConfigError { place, key, cause }
    }

    /// An override is text, unless its key refuses text: then it is read as TOML, such as `2` or
    /// `["a"]`. Returns whether there is anything new to try.
    fn retype_override<'a>(&'a self, root: &mut Value<'a>, key: &str) -> bool {
        let Some(given) = self.overrides.iter().rfind(|given| given.key == key) else {
            return false;
        };
        match (find(root, key, false), DeValue::parse(&given.value)) {
            (Some(slot), Ok(typed)) if slot.get_ref().is_str() && !typed.get_ref().is_str() => {
                *slot = typed;
                true
            }
            _ => false,
        }
    }
}

impl Override {
    /// `WIREHUB_SERVER__LISTEN` sets `server.listen`, and `WIREHUB_FEEDS__0__URL` `feeds[0].url`.
    fn from_variable(name: &str, value: &str) -> Option<Self> {
        let path = name.strip_prefix("WIREHUB_").filter(|path| path.contains("__"))?.to_lowercase();
        let key = path.split("__").fold(String::new(), |key, step| match step.parse::<usize>() {
            Ok(index) => format!("{key}[{index}]"),
            Err(_) => child_key(&key, step),
        });
        Some(Self { source: name.into(), key, value: bare(value).into() })
    }
}

impl ConfigError {
    pub(super) fn unreadable(file: &Path, cause: String) -> Self {
        Self { place: file.display().to_string(), key: String::new(), cause }
    }
}

impl fmt::Display for ConfigError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &*self.key {
            "" | "." => write!(f, "{}: {}", self.place, self.cause),
            key => write!(f, "{}: {key}: {}", self.place, self.cause),
        }
    }
}

pub(super) fn child_key(parent: &str, name: &str) -> String {
    if parent.is_empty() { name.into() } else { format!("{parent}.{name}") }
}

/// For a syntax error. Never the rest of the line, which may hold a secret.
fn key_on_line(text: &str, offset: usize) -> &str {
    let line = line_around(text, offset);
    // The hub's keys are lower case, which a line from the middle of a secret hardly is.
    let is_key = |key: &&str| key.bytes().all(|byte| matches!(byte, b'a'..=b'z' | b'_' | b'.'));
    line.split_once('=').map(|(key, _)| key.trim()).filter(is_key).unwrap_or_default()
}

/// Names what a word processor or a web page puts in place of a quote or a space.
fn lookalike_on_line(text: &str, offset: usize) -> String {
    let found = line_around(text, offset).chars().find_map(|character| match character {
        '\u{2018}'..='\u{201F}' => Some((character, "a typographic quote")),
        '\u{A0}' | '\u{2000}'..='\u{200D}' | '\u{202F}' | '\u{3000}' | '\u{FEFF}' => {
            Some((character, "an unusual space"))
        }
        _ => None,
    });
    let name = |(character, what): (char, &str)| {
        format!(" (the line holds {what}, U+{:04X})", u32::from(character))
    };
    found.map(name).unwrap_or_default()
}

fn line_around(text: &str, offset: usize) -> &str {
    text.lines().nth(line_at(text.as_bytes(), offset) - 1).unwrap_or_default()
}

fn offset_of(root: &mut Value<'_>, key: &str) -> Option<usize> {
    find(root, key, false).map(|value| value.span().start)
}

/// The value at `key`. With `create`, missing tables are made on the way.
fn find<'v, 'a>(root: &'v mut Value<'a>, key: &str, create: bool) -> Option<&'v mut Value<'a>> {
    key.split(['.', '[']).try_fold(root, |value, step| match value.get_mut() {
        DeValue::Array(items) => {
            items.as_mut().get_mut(step.strip_suffix(']')?.parse::<usize>().ok()?)
        }
        DeValue::Table(_) if step.ends_with(']') => None,
        DeValue::Table(table) => {
            if create && !table.contains_key(step) {
                let empty = Spanned::new(0..0, DeValue::Table(DeTable::new()));
                table.insert(Spanned::new(0..0, step.to_owned().into()), empty);
            }
            table.get_mut(step)
        }
        _ => None,
    })
}

fn expand_all(value: &mut Value<'_>, key: &str, variables: &Variables) -> Result<(), Problem> {
    match value.get_mut() {
        DeValue::String(text) => {
            *text = expand(text, variables).map_err(|cause| Problem::new(key, cause))?.into()
        }
        DeValue::Array(items) => {
            for (index, item) in items.as_mut().iter_mut().enumerate() {
                expand_all(item, &format!("{key}[{index}]"), variables)?;
            }
        }
        DeValue::Table(table) => {
            for (name, item) in table.iter_mut() {
                expand_all(item, &child_key(key, name.get_ref()), variables)?;
            }
        }
        _ => {}
    }
    Ok(())
}

/// Replaces each `${NAME}` with that variable. `$${` is a literal `${`.
fn expand(mut text: &str, variables: &Variables) -> Result<String, String> {
    let mut expanded = String::new();
    while let Some((before, after)) = text.split_once("${") {
        expanded += before;
        if before.ends_with('$') {
            expanded.push('{');
            text = after;
            continue;
        }
        let is_name =
            |name: &str| name.chars().all(|letter| letter.is_ascii_alphanumeric() || letter == '_');
        let (name, rest) = (after.split_once('}').filter(|(name, _)| is_name(name)))
            .ok_or("`${` must start a variable such as ${NAME}; write `$${` for the text itself")?;
        let value = variables
            .get(name)
            .ok_or_else(|| format!("the environment variable {name} is not set"))?;
        expanded += bare(value);
        text = rest;
    }
    Ok(expanded + text)
}
