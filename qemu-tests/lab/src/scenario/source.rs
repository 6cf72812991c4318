//! A scenario's text, and overrides of its values.

use super::{check::check, schema::Scenario};
use crate::cdf::Cdf;
use anyhow::{Context, Result, anyhow, bail};
use std::fs;
use std::path::Path;
use toml::de::{DeTable, DeValue};
use toml::{Table, Value};

macro_rules! built_in {
    ($($name:literal)*) => { &[$(($name, include_str!(concat!("../../scenarios/", $name, ".toml")))),*] };
}

/// The name and text of each built-in scenario.
pub const BUILT_IN: &[(&str, &str)] = built_in!(
    "incast" "incast-kinds" "incast-short" "mixes" "join" "leave" "lone" "rpc" "permutation"
    "workload" "workload-loads" "rtt-ratios" "buffers" "drop-tail" "cost"
    "no-ecn" "neighbour" "neighbour-fifo" "ecn-neighbour" "fan-in" "fuller-link" "unconfigured"
    "slow-circuit" "batched-acks" "random-loss" "policer" "short-connections" "parallel-streams"
    "jitter" "early-packets" "longer-route" "outage" "all-marked" "think-time" "moderation"
    "fq-replaced" "ect-syn" "beside-bbr" "busy-host"
    "repath-faults" "repath-collisions" "repath-in-vain" "two-allreduces"
    "small-fairness" "small-lone" "small-drop-tail" "small-loopback" "small-messages"
    "mptcp-share" "mptcp-links" "mptcp-dead-link"
    "dying-link" "lossy-messages" "message-sizes" "dead-link" "bad-link" "clean-links"
    "lossy-bulk" "full-links" "allreduce" "shim-beside-uno" "shim-drop-tail" "slow-paths"
    "full-system" "long-links" "warm-peer" "slow-link"
);

/// Where a scenario came from.
#[derive(Clone, Debug)]
pub struct Source {
    /// The built-in name or the file's path.
    origin: String,
    text: String,
}

impl Source {
    /// The built-in scenario of this name, or else the file.
    pub fn find(name: &str) -> Result<Self> {
        match BUILT_IN.iter().find(|(known, _)| *known == name) {
            Some((_, text)) => Ok(Self::new(name, text)),
            None => {
                let text = fs::read_to_string(name);
                Ok(Self::new(
                    name,
                    &text.with_context(|| {
                        format!("{name} is neither built in (see --list) nor a readable file")
                    })?,
                ))
            }
        }
    }

    /// A scenario from text. Errors will call it `origin`.
    pub fn new(origin: &str, text: &str) -> Self {
        Self {
            origin: origin.into(),
            text: text.trim_start_matches('\u{feff}').into(),
        }
    }

    /// As it was written.
    pub fn text(&self) -> &str {
        &self.text
    }

    /// A name for the results.
    pub fn name(&self) -> String {
        Path::new(&self.origin)
            .file_stem()
            .unwrap_or_default()
            .to_string_lossy()
            .into_owned()
    }

    /// The scenario, with each `KEY=VALUE` of `overrides` applied.
    pub fn load(&self, overrides: &[String]) -> Result<Scenario> {
        let located = |error: toml::de::Error| {
            anyhow!(
                "{}: {}",
                self.place(error.span().map(|span| span.start)),
                error.message()
            )
        };
        let mut scenario: Scenario = toml::from_str(&self.text).map_err(located)?;
        let mut table: Table = toml::from_str(&self.text)?;
        let mut problem: Option<(&String, String)> = None;
        for setting in overrides {
            set(&mut table, setting).with_context(|| self.blame(setting))?;
            // A later override may supply what an earlier one lacks, so only an error that remains counts.
            match table.clone().try_into() {
                Ok(changed) => (scenario, problem) = (changed, None),
                Err(error)
                    if problem
                        .as_ref()
                        .is_some_and(|(_, message)| message == error.message()) => {}
                Err(error) => problem = Some((setting, error.message().into())),
            }
        }
        if let Some((setting, message)) = problem {
            bail!("{}: {message}", self.blame(setting));
        }
        check(&scenario).map_err(|(key, why)| {
            match overrides.iter().rfind(|setting| setting.starts_with(&key)) {
                Some(setting) => anyhow!("{}: {why}", self.blame(setting)),
                None => anyhow!("{}: {key}: {why}", self.place(self.offset_of(&key))),
            }
        })?;
        Ok(scenario)
    }

    /// A built-in distribution, or a file beside the scenario or in the working directory.
    pub fn cdf(&self, name: &str) -> Result<Cdf> {
        if let Some(cdf) = Cdf::synthetic(name) {
            return Ok(cdf);
        }
        let beside = Path::new(&self.origin).with_file_name(name);
        let bytes = fs::read(beside).or_else(|_| fs::read(name));
        let bytes = bytes
            .with_context(|| format!("{}: cannot read {name}", self.place(self.text.find(name))))?;
        Cdf::parse(name, &String::from_utf8_lossy(&bytes))
    }

    /// Names an override, and its line if a case holds it.
    fn blame(&self, setting: &str) -> String {
        let quoted = |quote| self.text.find(&format!("{quote}{setting}{quote}"));
        format!(
            "{}: {setting}",
            self.place(quoted('"').or_else(|| quoted('\'')))
        )
    }

    fn place(&self, offset: Option<usize>) -> String {
        match offset.and_then(|offset| self.text.get(..offset)) {
            Some(before) => format!("{}, line {}", self.origin, before.matches('\n').count() + 1),
            None => self.origin.clone(),
        }
    }

    /// Where a dotted key stands, or as much of it as the text has.
    fn offset_of(&self, key: &str) -> Option<usize> {
        let root = DeTable::parse(&self.text).ok()?;
        let (mut table, mut offset) = (root.get_ref(), None);
        for part in key.split('.') {
            let Some((name, value)) = table.iter().find(|(name, _)| name.get_ref() == part) else {
                break;
            };
            offset = Some(name.span().start);
            let DeValue::Table(inner) = value.get_ref() else {
                break;
            };
            table = inner;
        }
        offset
    }
}

/// Applies `KEY=VALUE`. What is not a TOML value is a string, and nothing removes the key.
fn set(mut table: &mut Table, setting: &str) -> Result<()> {
    let Some((key, value)) = setting.split_once('=') else {
        bail!("expected KEY=VALUE, such as network.rate=1gbit")
    };
    let mut parts: Vec<_> = key.trim().split('.').collect();
    let last = parts.pop().unwrap_or_default();
    for part in parts {
        let inner = table.entry(part).or_insert_with(|| Table::new().into());
        table = inner
            .as_table_mut()
            .with_context(|| format!("{part} is not a table"))?;
    }
    match value.trim() {
        "" => table.remove(last),
        value => table.insert(
            last.into(),
            value.parse().unwrap_or_else(|_| Value::from(value)),
        ),
    };
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    const GOOD: &str =
        "algorithms = ['uno']\n[network]\nrate = '1gbit'\n[flows.a]\nsize = '1MiB'\n";

    fn error(text: &str, overrides: &[&str]) -> String {
        let overrides: Vec<_> = overrides
            .iter()
            .map(|setting| setting.to_string())
            .collect();
        format!(
            "{:#}",
            Source::new("s.toml", text).load(&overrides).unwrap_err()
        )
    }

    #[test]
    fn a_malformed_scenario_names_its_line() {
        for (from, to, line, word) in [
            ("'1gbit'", "'1gigs'", 3, "unit"),
            ("'1gbit'", "'1gbit", 3, "string"),
            ("rate", "speed", 3, "speed"),
            ("rate = '1gbit'", "\nmtu = 10", 4, "576"),
            ("size = '1MiB'", "count = 2", 4, "size"),
            ("'uno'", "'uno/blue'", 1, "blue"),
            ("[network]", "targets = ['jane >= 1']\n[network]", 2, "jane"),
        ] {
            let error = error(&GOOD.replace(from, to), &[]);
            assert!(
                error.starts_with(&format!("s.toml, line {line}:")) && error.contains(word),
                "{error}"
            );
        }
    }

    #[test]
    fn overrides_set_and_remove_values() {
        let overrides = [
            "network.rate=2gbit",
            "flows.a.count=3",
            "flows.a.size=",
            "flows.a.stop=1s",
        ]
        .map(String::from);
        let scenario = Source::new("s", GOOD).load(&overrides).unwrap();
        let flows = &scenario.flows["a"];
        assert_eq!(
            (scenario.network.rate.0, flows.count, flows.size),
            (2_000_000_000, Some(3), None)
        );
    }

    #[test]
    fn a_bad_override_is_the_one_named() {
        for bad in [
            "network.rate=fast",
            "network.speed=1",
            "network.mtu=1",
            "network",
        ] {
            let error = error(GOOD, &["network.arity=4", bad, "network.tcp_ecn=1"]);
            assert!(error.starts_with(&format!("s.toml: {bad}:")), "{error}");
        }
    }
}
