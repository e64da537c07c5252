//! Latency histograms, and their summary.

use std::time::Duration;

use hdrhistogram::Histogram;
use serde::{Deserialize, Serialize};

/// Microseconds, to three significant digits.
pub struct Latencies(Histogram<u64>);

/// In milliseconds.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Percentiles {
    pub p50: f64,
    pub p90: f64,
    pub p99: f64,
    pub p999: f64,
    pub max: f64,
    /// Quantiles and their latencies, evenly spaced in nines, as far as the samples reach.
    pub curve: Vec<(f64, f64)>,
}

impl Default for Latencies {
    fn default() -> Self {
        Self(Histogram::new_with_max(u32::MAX.into(), 3).expect("these bounds are valid"))
    }
}

impl Latencies {
    pub fn record(&mut self, latency: Duration) {
        self.record_micros(latency.as_micros() as u64, 1);
    }

    #[inline]
    pub fn record_micros(&mut self, micros: u64, count: u64) {
        self.0.saturating_record_n(micros, count);
    }

    pub fn add(&mut self, other: &Self) {
        self.0.add(&other.0).expect("all histograms have the same bounds");
    }

    pub fn percentiles(&self) -> Option<Percentiles> {
        const STEPS_A_NINE: f64 = 20.0;
        let at = |quantile| self.0.value_at_quantile(quantile) as f64 / 1e3;
        let nines = f64::from(self.0.len().checked_ilog10()?.clamp(1, 6));
        let quantiles = (0..=(nines * STEPS_A_NINE) as u32)
            .map(|step| 1.0 - 0.1_f64.powf(f64::from(step) / STEPS_A_NINE));
        let curve = quantiles.map(|quantile| (quantile, at(quantile))).collect();
        Some(Percentiles {
            p50: at(0.5),
            p90: at(0.9),
            p99: at(0.99),
            p999: at(0.999),
            max: at(1.0),
            curve,
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn percentiles_weigh_each_delivery() {
        let mut latencies = Latencies::default();
        assert!(latencies.percentiles().is_none());
        latencies.record_micros(500, 980);
        latencies.record_micros(2000, 20);
        let percentiles = latencies.percentiles().unwrap();
        assert_eq!((percentiles.p90, percentiles.p99), (0.5, 2.0));
        assert_eq!(percentiles.curve.last().unwrap().1, 2.0);
    }
}
