//! The venues' methods, read from `tables/`. A line there is one method:
//!
//! `name | level | request | weight | orders | required | optional`
//!
//! Among the parameters, `a/b` asks for at least one of the two, `a[]` takes a list, `a[M]` takes a
//! list of the parameters of the method `M`, and `+a` is an id that the hub makes up if it is left out.
//! A weight is a number, or a parameter and its cases: `N:w` for a value or length up to `N`,
//! `each:w` for every item, `*:w` for more than that, and `-:w` without the parameter.

use std::sync::LazyLock;

use serde::Serialize;

use super::params::{Params, Value};
use crate::config::feeds::VenueKind;

static TABLES: LazyLock<[(VenueKind, Vec<Spec>); 5]> = LazyLock::new(|| {
    [
        (VenueKind::BinanceSpot, include_str!("tables/binance-spot.txt")),
        (VenueKind::BinanceUsdm, include_str!("tables/binance-usdm.txt")),
        (VenueKind::BinanceCoinm, include_str!("tables/binance-coinm.txt")),
        (VenueKind::Cexio, include_str!("tables/cexio.txt")),
        (VenueKind::CexioLegacy, include_str!("tables/cexio-legacy.txt")),
    ]
    .map(|(venue, text)| {
        let lines = text.lines().filter(|line| !line.starts_with('#'));
        (venue, lines.map(|line| Spec::parse(line).expect("a test reads each table")).collect())
    })
});

pub struct Spec {
    pub name: &'static str,
    pub level: Level,
    /// Words that the venue's own module reads.
    pub request: Vec<&'static str>,
    pub weight: Weight,
    /// What it adds to the account's order count.
    pub orders: u32,
    pub params: Vec<Param>,
    /// At least one of each group must be given.
    pub required: Vec<Vec<&'static str>>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Level {
    Market,
    Account,
    Trade,
}

pub struct Param {
    pub name: &'static str,
    pub shape: Shape,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Shape {
    Scalar,
    Id,
    List,
    Batch { of: &'static str },
}

#[derive(Default)]
pub struct Weight {
    by: &'static str,
    steps: Vec<(u32, u32)>,
    each: Option<u32>,
    without: Option<u32>,
    pub most: u32,
}

/// Empty for a venue that has no calls.
pub fn methods(venue: VenueKind) -> &'static [Spec] {
    TABLES.iter().find(|(kind, _)| *kind == venue).map_or(&[], |(_, specs)| specs)
}

pub fn find(methods: &'static [Spec], name: &str) -> &'static Spec {
    methods.iter().find(|spec| spec.name == name).expect("the hub names only methods that exist")
}

impl Spec {
    /// The request as the venue's documents name it, such as `GET /api/v3/ping` or `get-balance`.
    pub fn target(&self) -> String {
        match self.request[..] {
            [verb, path, ..] if path.starts_with('/') => format!("{verb} {path}"),
            _ => self.request[0].to_owned(),
        }
    }

    pub fn optional(&self) -> impl Iterator<Item = &Param> {
        self.params.iter().filter(|it| !self.required.iter().any(|group| group.contains(&it.name)))
    }

    fn parse(line: &'static str) -> Option<Self> {
        let columns: Vec<_> = line.split('|').map(str::trim).collect();
        let [name, level, request, weight, orders, required, optional] = columns[..] else {
            return None;
        };
        let words = required.split(['/', ' ']).chain(optional.split(' '));
        let names =
            |group: &'static str| group.split('/').map(|it| Param::parse(it).name).collect();
        Some(Self {
            name,
            level: match level {
                "market" => Level::Market,
                "account" => Level::Account,
                "trade" => Level::Trade,
                _ => return None,
            },
            request: request.split(' ').collect(),
            weight: Weight::parse(weight)?,
            orders: orders.parse().ok()?,
            params: words.filter(|word| !word.is_empty()).map(Param::parse).collect(),
            required: required.split_whitespace().map(names).collect(),
        })
    }
}

impl Param {
    fn parse(word: &'static str) -> Self {
        let list = word.strip_suffix(']').and_then(|rest| rest.split_once('['));
        let (name, shape) = match (word.strip_prefix('+'), list) {
            (Some(name), _) => (name, Shape::Id),
            (None, Some((name, ""))) => (name, Shape::List),
            (None, Some((name, of))) => (name, Shape::Batch { of }),
            (None, None) => (word, Shape::Scalar),
        };
        Self { name, shape }
    }
}

impl Weight {
    pub fn of(&self, params: &Params) -> u32 {
        let size = match params.get(self.by) {
            Some(Value::List(items)) => u32::try_from(items.len()).unwrap_or(u32::MAX),
            Some(_) if self.by == "symbols" => u32::MAX,
            Some(value) => value.text().parse().unwrap_or(u32::MAX),
            None if self.by == "symbols" && params.get("symbol").is_some() => 1,
            None => return self.without.unwrap_or(self.most),
        };
        let step = self.steps.iter().find(|(up_to, _)| size <= *up_to);
        let weight = step.map_or(self.most, |(_, weight)| *weight);
        self.each.map_or(weight, |each| each.saturating_mul(size).min(weight))
    }

    fn parse(text: &'static str) -> Option<Self> {
        let Some((by, cases)) = text.split_once(' ') else {
            return Some(Self { most: text.parse().ok()?, ..Self::default() });
        };
        let mut rule = Self { by, ..Self::default() };
        for case in cases.split(' ') {
            let (when, weight) = case.split_once(':')?;
            let weight = weight.parse().ok()?;
            match when {
                "-" => rule.without = Some(weight),
                "each" => rule.each = Some(weight),
                "*" => rule.steps.push((u32::MAX, weight)),
                up_to => rule.steps.push((up_to.parse().ok()?, weight)),
            }
            rule.most = rule.most.max(weight);
        }
        Some(rule)
    }
}
