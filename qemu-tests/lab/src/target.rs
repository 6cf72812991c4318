//! What a scenario expects of its first algorithm.

use crate::algorithm::Algorithm;
use crate::metrics::Metric;
use serde::Deserialize;

/// `FIGURE <= BOUND` or `>=`, and after it `* ALGORITHM` for a multiple of another's figure.
#[derive(Clone, Debug, Deserialize)]
#[serde(try_from = "String")]
pub struct Target {
    /// As it was written.
    pub text: String,
    /// The figure.
    pub metric: Metric,
    /// The algorithm by whose figure ours is divided first.
    pub relative_to: Option<Algorithm>,
    at_most: bool,
    bound: f64,
}

impl Target {
    /// Whether a figure, or a ratio of two, meets it.
    pub fn is_met_by(&self, value: f64) -> bool {
        if self.at_most {
            value <= self.bound
        } else {
            value >= self.bound
        }
    }
}

impl TryFrom<String> for Target {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        let malformed = || {
            format!(
                "{text:?} is not a target: write it like \"jain >= 0.9\" or \"mean_fct_ms <= 0.7 * cubic\""
            )
        };
        let (metric, rest) = text
            .split_once("<=")
            .or(text.split_once(">="))
            .ok_or_else(malformed)?;
        let (bound, other) = rest
            .split_once('*')
            .map_or((rest, None), |(bound, other)| (bound, Some(other)));
        Ok(Self {
            metric: metric.trim().parse()?,
            relative_to: other.map(|other| other.trim().parse()).transpose()?,
            at_most: text.contains("<="),
            bound: bound.trim().parse().map_err(|_| malformed())?,
            text,
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_bound_faces_the_way_that_it_is_written() {
        for (text, expected) in [
            ("jain >= 0.9", [false, true, false]),
            ("jain<=0.9*bbr", [true, false, false]),
        ] {
            let target = Target::try_from(text.to_owned()).unwrap();
            assert_eq!(
                [0.8, 1.0, f64::NAN].map(|value| target.is_met_by(value)),
                expected
            );
        }
    }
}
