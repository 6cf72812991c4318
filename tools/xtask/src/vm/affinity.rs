//! Keeps a User-Mode Linux guest on one core.
//!
//! Its kernel and its programs are host processes that run in turn. Spread over cores, each of
//! their system calls wakes a sleeping one, which on a virtual host makes a run four times as long.

use crate::cache;
use anyhow::{Context, Result};
use std::fs::{self, File};

/// A core that no other guest is kept on, until this is dropped.
pub struct Core {
    pub number: usize,
    _lock: File,
}

impl Core {
    /// Returns `None` if every core is taken. The host's scheduler then places the guest.
    pub fn claim() -> Result<Option<Self>> {
        let status = fs::read_to_string("/proc/self/status")?;
        let mut allowed = allowed_cores(&status).context("cannot tell which cores are allowed")?;
        // Users with caches of their own should not all begin with the first.
        let first = std::process::id() as usize % allowed.len();
        allowed.rotate_left(first);
        for number in allowed {
            let _lock = File::create(cache::dir()?.join(format!("core-{number}.lock")))?;
            if _lock.try_lock().is_ok() {
                return Ok(Some(Self { number, _lock }));
            }
        }
        Ok(None)
    }
}

fn allowed_cores(status: &str) -> Option<Vec<usize>> {
    let list = (status.lines()).find_map(|line| line.strip_prefix("Cpus_allowed_list:"))?;
    let mut cores = Vec::new();
    for range in list.trim().split(',') {
        let (first, last) = range.split_once('-').unwrap_or((range, range));
        cores.extend(first.parse::<usize>().ok()?..=last.parse().ok()?);
    }
    Some(cores)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_listed_cores_are_allowed() {
        let status = "Cpus_allowed:\t8d\nCpus_allowed_list:\t0,2-3,7\n";
        assert_eq!(allowed_cores(status), Some(vec![0, 2, 3, 7]));
        assert_eq!(allowed_cores("Cpus_allowed_list:\t\n"), None);
    }
}
