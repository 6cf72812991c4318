//! The little statistics that the lab needs.

use serde::Serialize;

/// The mean, unless there are no values.
pub fn mean(values: &[f64]) -> Option<f64> {
    (!values.is_empty()).then(|| values.iter().sum::<f64>() / values.len() as f64)
}

/// The least value that this share of the values does not exceed.
pub fn percentile(values: &[f64], share: f64) -> Option<f64> {
    let mut sorted = values.to_vec();
    sorted.sort_by(f64::total_cmp);
    sorted
        .get(((share * sorted.len() as f64).ceil() as usize).saturating_sub(1))
        .copied()
}

/// Jain's index: 1 when all are equal, and 1/n when one has everything.
pub fn jain(values: &[f64]) -> Option<f64> {
    let squares: Vec<_> = values.iter().map(|value| value * value).collect();
    Some(mean(values)?.powi(2) / mean(&squares).filter(|mean| *mean > 0.0)?)
}

/// One figure over the seeds. In JSON, what never happened is `null`.
#[derive(Clone, Debug, Serialize)]
pub struct Spread {
    /// The mean.
    pub mean: f64,
    /// The least.
    pub min: f64,
    /// The greatest.
    pub max: f64,
    /// Each seed's own.
    pub values: Vec<f64>,
}

impl Spread {
    /// The spread of some values, unless there are none.
    pub fn of(values: Vec<f64>) -> Option<Self> {
        Some(Self {
            mean: mean(&values)?,
            min: percentile(&values, 0.0)?,
            max: percentile(&values, 1.0)?,
            values,
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn jain_runs_from_one_nth_to_one() {
        assert_eq!(
            [[3.0; 4], [8.0, 0.0, 0.0, 0.0], [0.0; 4]].map(|values| jain(&values)),
            [Some(1.0), Some(0.25), None]
        );
    }

    #[test]
    fn a_percentile_is_one_of_the_values() {
        let values: Vec<_> = (1..=200).rev().map(f64::from).collect();
        assert_eq!(
            [0.0, 0.5, 0.99, 1.0].map(|share| percentile(&values, share).unwrap()),
            [1.0, 100.0, 198.0, 200.0]
        );
    }
}
