//! The tables of `cargo xtask bench`. They are measured in real time, so none is stored.

use anyhow::{Result, ensure};
use std::collections::BTreeMap;
use std::sync::Mutex;
use xtask::host;

/// The name that markers use in place of a scenario's.
pub const NAME: &str = "bench";

/// One table, or the part of it whose `rows` have this text.
#[derive(Default)]
pub struct Bench {
    pub part: String,
    pub rows: String,
}

impl Bench {
    /// Runs the benchmark, unless an earlier marker has.
    pub fn table(&self) -> Result<String> {
        static OUTPUTS: Mutex<BTreeMap<String, String>> = Mutex::new(BTreeMap::new());
        let mut outputs = OUTPUTS.lock().expect("nothing panics with the lock");
        if !outputs.contains_key(&self.part) {
            let output = host::read(host::cargo().args(["xtask", "bench", &self.part]))?;
            outputs.insert(self.part.clone(), output);
        }
        self.select(&outputs[&self.part])
    }

    fn select(&self, output: &str) -> Result<String> {
        const HEADER_LINES: usize = 2;
        let table = output.lines().filter(|line| line.starts_with('|'));
        let lines: Vec<_> = (table.enumerate())
            .filter(|(index, line)| *index < HEADER_LINES || line.contains(&self.rows))
            .map(|(_, line)| line)
            .collect();
        ensure!(lines.len() > HEADER_LINES, "the benchmark gave no such row");
        Ok(lines.join("\n"))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_table_keeps_its_header_and_the_chosen_rows() {
        let select = |rows: &str| {
            let (part, rows) = (String::new(), rows.into());
            Bench { part, rows }.select("\nTitle\n\n| a |\n|---|\n| curl |\n| Gloo |\n")
        };
        assert_eq!(select("Gloo").unwrap(), "| a |\n|---|\n| Gloo |");
        assert_eq!(select("").unwrap().lines().count(), 4);
        assert!(select("ssh").is_err());
    }
}
