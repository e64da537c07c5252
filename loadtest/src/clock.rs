//! The one clock that publishers and subscribers share.

use std::{
    sync::LazyLock,
    time::{Duration, Instant},
};

static EPOCH: LazyLock<Instant> = LazyLock::new(Instant::now);

/// A moment in microseconds. It wraps after 71 minutes, which no message takes to arrive.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Tick(pub u32);

impl Tick {
    pub fn now() -> Self {
        Self::at(Instant::now())
    }

    pub fn at(instant: Instant) -> Self {
        Self(instant.duration_since(*EPOCH).as_micros() as u32)
    }

    /// Zero if `earlier` is in fact later.
    pub fn micros_since(self, earlier: Self) -> u32 {
        self.0.wrapping_sub(earlier.0).cast_signed().max(0).cast_unsigned()
    }
}

/// Reads `10`, `0.5`, `250ms`, `10s` or `5m`; a bare number is seconds.
pub fn parse_duration(text: &str) -> Result<Duration, String> {
    const LONGEST: Duration = Duration::from_secs(24 * 3600);
    let (number, seconds) = [("ms", 1e-3), ("s", 1.0), ("m", 60.0), ("h", 3600.0)]
        .into_iter()
        .find_map(|(unit, seconds)| Some((text.strip_suffix(unit)?, seconds)))
        .unwrap_or((text, 1.0));
    let number = number.parse::<f64>().ok();
    number
        .and_then(|number| Duration::try_from_secs_f64(number * seconds).ok())
        .filter(|duration| *duration <= LONGEST)
        .ok_or_else(|| "expected a time of up to a day, such as 10s, 250ms or 5m".into())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn differences_survive_the_wrap() {
        assert_eq!(Tick(5).micros_since(Tick(u32::MAX - 4)), 10);
        assert_eq!(Tick(5).micros_since(Tick(6)), 0);
    }

    #[test]
    fn durations_have_units_and_bounds() {
        for (text, millis) in [("2", 2000), ("0.5s", 500), ("250ms", 250), ("2m", 120_000)] {
            assert_eq!(parse_duration(text), Ok(Duration::from_millis(millis)));
        }
        for text in ["", "-1", "NaN", "inf", "25h", "soon"] {
            assert!(parse_duration(text).is_err(), "{text}");
        }
    }
}
