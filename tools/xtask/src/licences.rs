//! The licences of the crates that the project is built from.

use crate::host;
use anyhow::{Context, Result, ensure};
use serde_json::Value;
use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::path::{Path, PathBuf};

/// Those that ask no more than that their notice is passed on.
const PERMISSIVE: &str = "Apache-2.0 BSD-2-Clause BSD-3-Clause CC0-1.0 ISC LLVM-exception MIT MIT-0 \
    NCSA Unicode-3.0 Unlicense Zlib";

/// A crate from outside the workspace.
#[derive(Debug)]
pub struct Dependency {
    /// Its name and version.
    pub name: String,
    /// An SPDX expression.
    pub licence: String,
    dir: PathBuf,
}

/// Whether an SPDX expression names only permissive licences.
pub fn is_permissive(expression: &str) -> bool {
    let words = expression.split([' ', '/', '(', ')']);
    let names: Vec<_> = words
        .filter(|word| !["", "AND", "OR", "WITH"].contains(word))
        .collect();
    let is_known = |name: &&str| PERMISSIVE.split_whitespace().any(|known| known == *name);
    !names.is_empty() && names.iter().all(is_known)
}

/// What `cargo tree` finds with these options.
pub fn dependencies(options: &str) -> Result<Vec<Dependency>> {
    let cargo = |arguments: String| host::read(host::cargo().args(arguments.split_whitespace()));
    let tree = cargo(format!("tree --prefix none --no-dedupe {options}"))?;
    let wanted: BTreeSet<_> = tree
        .lines()
        .filter_map(|line| line.split(" (").next())
        .collect();
    let metadata = "metadata --format-version 1 --all-features --filter-platform host-tuple";
    let metadata: Value = serde_json::from_str(&cargo(metadata.into())?)?;
    let dependency = |package: &Value| {
        let text = |key: &str| package[key].as_str().unwrap_or_default();
        let name = format!("{} v{}", text("name"), text("version"));
        (package["source"].is_string() && wanted.contains(name.as_str())).then(|| Dependency {
            name,
            licence: text("license").into(),
            dir: Path::new(text("manifest_path")).with_file_name(""),
        })
    };
    let packages = metadata["packages"].as_array().context("no packages")?;
    Ok(packages.iter().filter_map(dependency).collect())
}

/// The notices of all that is compiled into the shipped programs, each text once.
pub fn notices() -> Result<String> {
    let mut holders = BTreeMap::<_, Vec<_>>::new();
    let shipped = "--edges normal,no-proc-macro -p uno -p uno-relay -p uno-shim";
    for dependency in dependencies(shipped)? {
        ensure!(is_permissive(&dependency.licence), "{dependency:?}");
        let mut text = format!("Licence: {}\n", dependency.licence);
        for file in host::files_below(&dependency.dir)? {
            let name = file.file_name().unwrap_or_default().to_string_lossy();
            if ["LICENSE", "COPYING", "NOTICE"]
                .iter()
                .any(|start| name.starts_with(start))
            {
                text += &format!("\n{}", String::from_utf8_lossy(&fs::read(&file)?));
            }
        }
        holders.entry(text).or_default().push(dependency.name);
    }
    let entry = |(text, names): (String, Vec<_>)| format!("=== {}\n{text}\n", names.join(", "));
    Ok(holders.into_iter().map(entry).collect())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_dependency_has_a_permissive_licence() {
        assert!(!is_permissive("MIT AND GPL-3.0") && !is_permissive(""));
        let mut all = dependencies("--workspace --all-features").unwrap();
        assert!(all.iter().any(|found| found.name.starts_with("proptest ")));
        all.retain(|dependency| !is_permissive(&dependency.licence));
        assert!(all.is_empty(), "{all:#?}");
    }

    #[test]
    fn the_notices_are_those_of_what_is_shipped() {
        let notices = notices().unwrap();
        assert!(notices.contains("curve25519-dalek v") && notices.contains("Redistributions in"));
        assert!(!notices.contains("proptest v"));
    }
}
