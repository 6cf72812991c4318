//! Flow-size distributions: one point a line, a size in bytes and its cumulative percentage.

use anyhow::{Context, Result, bail, ensure};

/// Made-up distributions with the rough shape of each kind of traffic.
const SYNTHETIC: [(&str, &str); 3] = [
    (
        "synthetic-intra",
        "1000 0\n16000 25\n128000 55\n1000000 75\n8000000 96\n24000000 100",
    ),
    (
        "synthetic-inter",
        "100000 0\n4000000 15\n32000000 30\n64000000 70\n128000000 95\n256000000 100",
    ),
    (
        "synthetic-rpc",
        "16 0\n256 50\n1024 85\n4096 95\n16000 99\n256000 100",
    ),
];

/// A distribution that is linear between its points.
#[derive(Clone, Debug, PartialEq)]
pub struct Cdf(Vec<(f64, f64)>);

impl Cdf {
    /// The built-in distribution of this name.
    pub fn synthetic(name: &str) -> Option<Self> {
        SYNTHETIC
            .iter()
            .find(|(known, _)| *known == name)
            .and_then(|(_, text)| Self::parse(name, text).ok())
    }

    /// Reads a file's text. An error names `file` and the line.
    pub fn parse(file: &str, text: &str) -> Result<Self> {
        let mut points: Vec<(f64, f64)> = Vec::new();
        let mut last_line = 1;
        for (number, line) in (1..).zip(text.trim_start_matches('\u{feff}').lines()) {
            let line = line.split('#').next().unwrap_or_default().trim();
            if !line.is_empty() {
                points.push(
                    point(line, points.last()).with_context(|| format!("{file}, line {number}"))?,
                );
                last_line = number;
            }
        }
        // Published files end at 1 as often as at 100.
        let total = points.last().map_or(0.0, |last| last.1);
        ensure!(
            total == 100.0 || total == 1.0,
            "{file}, line {last_line}: the distribution ends at {total}%, not 100%"
        );
        let cdf = Self(
            points
                .into_iter()
                .map(|(bytes, share)| (bytes, share / total))
                .collect(),
        );
        ensure!(
            cdf.mean_bytes() >= 1.0,
            "{file}, line {last_line}: the flows are empty"
        );
        Ok(cdf)
    }

    /// The distribution of the flows under `limit_bytes`, if there are any.
    pub fn below(&self, limit_bytes: u64) -> Option<Self> {
        let most = limit_bytes.saturating_sub(1) as f64;
        let mut points = self.0[..self.0.partition_point(|point| point.0 <= most)].to_vec();
        let last = *points.last()?;
        if let Some(next) = self.0.get(points.len()) {
            let part = (most - last.0) / (next.0 - last.0);
            points.push((most, last.1 + (next.1 - last.1) * part));
        }
        let total = points.last()?.1;
        let cdf = Self(
            points
                .into_iter()
                .map(|(bytes, share)| (bytes, share / total))
                .collect(),
        );
        (cdf.mean_bytes() >= 1.0).then_some(cdf)
    }

    /// The mean size.
    pub fn mean_bytes(&self) -> f64 {
        let spans = self
            .0
            .windows(2)
            .map(|pair| (pair[0].0 + pair[1].0) / 2.0 * (pair[1].1 - pair[0].1));
        self.0[0].0 * self.0[0].1 + spans.sum::<f64>()
    }

    /// The size that this share of flows stays under.
    pub fn quantile_bytes(&self, share: f64) -> f64 {
        match self.0.partition_point(|point| point.1 < share.min(1.0)) {
            0 => self.0[0].0,
            index => {
                let (low, high) = (self.0[index - 1], self.0[index]);
                low.0 + (high.0 - low.0) * (share - low.1) / (high.1 - low.1)
            }
        }
    }
}

fn point(line: &str, previous: Option<&(f64, f64)>) -> Result<(f64, f64)> {
    let number = |word: &str| {
        word.parse()
            .ok()
            .filter(|value: &f64| (0.0..1e15).contains(value))
    };
    let words = line.split([' ', '\t', ',']).filter(|word| !word.is_empty());
    let [Some(bytes), Some(percent)] = words.map(number).collect::<Vec<_>>()[..] else {
        bail!("expected a size in bytes and a cumulative percentage, found {line:?}");
    };
    ensure!(percent <= 100.0, "{percent}% is more than all");
    ensure!(
        previous.is_none_or(|last| bytes >= last.0 && percent >= last.1),
        "sizes and percentages must not fall"
    );
    Ok((bytes, percent))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sizes_are_interpolated_between_points() {
        let cdf = Cdf::parse("f", "\u{feff}# sizes\r\n0 0\r\n100 50\r\n\r\n1100,100").unwrap();
        assert_eq!(
            [0.0, 0.25, 0.75, 1.0].map(|share| cdf.quantile_bytes(share)),
            [0.0, 50.0, 600.0, 1100.0]
        );
        assert_eq!(cdf.mean_bytes(), 325.0);
    }

    #[test]
    fn a_malformed_file_names_its_line() {
        for (text, line) in [
            ("0 0\nten 50\n20 100", 2),
            ("0 0\n9 60\n10 50", 3),
            ("0 0\n\n9 60\n", 3),
            ("1 NaN", 1),
            ("", 1),
        ] {
            let error = format!("{:#}", Cdf::parse("f", text).unwrap_err());
            assert!(error.starts_with(&format!("f, line {line}:")), "{error}");
        }
    }

    #[test]
    fn every_synthetic_distribution_parses() {
        assert!(
            SYNTHETIC
                .iter()
                .all(|(name, _)| Cdf::synthetic(name).is_some())
        );
    }

    #[test]
    fn a_limit_keeps_the_shape_below_it() {
        let cdf = Cdf::parse("f", "10 0\n110 50\n1110 100").unwrap();
        assert_eq!(cdf.below(61).unwrap().mean_bytes(), 35.0);
        assert_eq!(cdf.below(5_000).unwrap(), cdf);
        assert_eq!(cdf.below(11), None);
    }
}
