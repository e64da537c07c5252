//! `[[datasets]]`.

use super::Problem;

#[derive(Debug, serde::Deserialize)]
pub struct DatasetConfig {}

pub(super) fn check(_datasets: &[DatasetConfig]) -> Result<(), Problem> {
    Ok(())
}
