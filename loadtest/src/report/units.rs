//! Numbers as people read them.

use indicatif::HumanCount;

/// Three significant digits, or a whole number with separators.
pub fn figure(value: f64) -> String {
    let decimals = match value {
        99.95.. => return HumanCount(value.round() as u64).to_string(),
        9.995.. => 1,
        _ => 2,
    };
    format!("{value:.decimals$}").trim_end_matches('0').trim_end_matches('.').into()
}

pub fn nanos(value: f64) -> String {
    scaled(value, &[" ns", " µs", " ms", " s"])
}

pub fn millis(value: f64) -> String {
    nanos(value * 1e6)
}

pub fn bytes(value: f64) -> String {
    scaled(value, &[" B", " KB", " MB", " GB"])
}

pub fn compact(value: f64) -> String {
    scaled(value, &["", "k", "M", "G"])
}

pub fn percent(share: f64) -> String {
    format!("{:.0}%", share * 100.0)
}

/// `1 channel`, `1,000 channels`.
pub fn plural(count: u64, noun: &str) -> String {
    format!("{} {noun}{}", HumanCount(count), if count == 1 { "" } else { "s" })
}

fn scaled(value: f64, units: &[&str]) -> String {
    match units {
        [_, larger @ ..] if value >= 999.5 && !larger.is_empty() => scaled(value / 1e3, larger),
        _ => figure(value) + units[0],
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn figures_keep_three_digits() {
        assert_eq!(
            [0.0, 0.5, 10.0, 12.34, 99.99, 1234.6].map(figure),
            ["0", "0.5", "10", "12.3", "100", "1,235"]
        );
        assert_eq!([73.0, 999.7, 5900.0, 2e12].map(nanos), ["73 ns", "1 µs", "5.9 µs", "2,000 s"]);
    }
}
