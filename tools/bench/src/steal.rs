//! Time in which a hypervisor ran something else on this host's cores.

use anyhow::{Context, Result};
use std::fs;

/// Beyond this share, in percent, figures swing from run to run.
const TOLERATED_PCT: u64 = 2;

/// Clock ticks since boot.
#[derive(Debug, PartialEq)]
struct Ticks {
    all: u64,
    stolen: u64,
}

impl Ticks {
    fn now() -> Result<Self> {
        Self::parse(&fs::read_to_string("/proc/stat")?).context("/proc/stat is malformed")
    }

    /// The eighth column is the stolen time, and those after it repeat parts of the first two.
    fn parse(stat: &str) -> Option<Self> {
        let words = stat.lines().next()?.split_whitespace().skip(1).take(8);
        let columns: Vec<u64> = words.map(|word| word.parse().ok()).collect::<Option<_>>()?;
        Some(Self {
            all: columns.iter().sum(),
            stolen: *columns.get(7)?,
        })
    }
}

/// Takes a measurement, and says so if the host was not its own meanwhile.
pub fn watch(measure: impl FnOnce() -> Result<()>) -> Result<()> {
    let before = Ticks::now()?;
    measure()?;
    let after = Ticks::now()?;
    let all = after.all.saturating_sub(before.all).max(1);
    let pct = 100 * after.stolen.saturating_sub(before.stolen) / all;
    if pct > TOLERATED_PCT {
        println!(
            "\nThe hypervisor withheld {pct}% of the cores' time, which distorts these figures."
        );
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_time_of_guests_is_not_counted_twice() {
        let ticks = Ticks::parse("cpu  50 0 20 10 0 0 5 15 40 0\ncpu0 1 2 3\n");
        assert_eq!(
            ticks,
            Some(Ticks {
                all: 100,
                stolen: 15
            })
        );
        assert_eq!(Ticks::parse("cpu  50 0 20 10\n"), None);
    }
}
