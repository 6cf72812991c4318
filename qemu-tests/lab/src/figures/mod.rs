//! `cargo xtask figures`: rewrites the tables, plots and single figures that the manual marks as the lab's.

mod bench;
mod page;
mod recipe;
mod table;

use crate::runner::{Runner, say};
use anyhow::{Context, Result, ensure};
use recipe::Recipe;
use std::fs;
use std::path::{Path, PathBuf};
use std::time::Instant;
use xtask::host;

/// The README and the pages of the manual.
pub fn pages() -> Result<Vec<PathBuf>> {
    let mut pages = host::files_below(&host::checkout().join("Documentation"))?;
    pages.retain(|page| page.extension().is_some_and(|kind| kind == "md"));
    pages.push(host::checkout().join("README.md"));
    Ok(pages)
}

/// Rewrites what the markers of `pages` own, or only that of the scenarios in `only`.
///
/// Every marker is checked before anything runs. A page is saved after each, so an interruption loses little.
/// A marker that fails keeps its text and lets the others go on. `data` is the directory that markers call `$DATA`.
pub fn rewrite(
    pages: &[PathBuf],
    only: &[String],
    data: Option<&Path>,
    runner: &Runner,
) -> Result<()> {
    let mut work = Vec::new();
    for path in pages {
        let recipes = recipes(path).with_context(|| path.display().to_string())?;
        work.extend(recipes.into_iter().map(|recipe| (path, recipe)));
    }
    for name in only {
        let is_marked = work.iter().any(|(_, (recipe, _))| recipe.name == *name);
        ensure!(is_marked, "no marker names {name}");
    }
    // The benchmarks need an idle host, so they run only when they are named.
    let is_chosen = |name: &String| only.contains(name) || (only.is_empty() && name != bench::NAME);
    work.retain(|(_, (recipe, _))| is_chosen(&recipe.name));
    let mut failures = String::new();
    for (path, (recipe, old)) in work {
        let (place, start) = (
            format!("{}, {}", path.display(), recipe.name),
            Instant::now(),
        );
        let outcome = (data.or((!recipe.needs_data()).then_some(Path::new(""))))
            .context("it needs files that the repository does not hold: give their directory with --data")
            .and_then(|data| recipe.make(runner, data, &old))
            .and_then(|made| save(path, &recipe, &made));
        match outcome {
            Ok(()) => say(&format!("{place}: took {} s", start.elapsed().as_secs())),
            Err(error) => failures += &format!("\n{place}: {error:#}"),
        }
    }
    ensure!(
        failures.is_empty(),
        "these figures were not rewritten:{failures}"
    );
    Ok(())
}

/// The recipe of each marker in a page, and the text that it owns.
fn recipes(path: &Path) -> Result<Vec<(Recipe, String)>> {
    let text = fs::read_to_string(path)?;
    let recipe = |marker: &page::Marker| {
        let old = text[marker.owned.clone()].trim();
        let recipe = Recipe::parse(marker.recipe, marker.inline, old)?;
        match recipe.plot {
            Some(_) => ensure!(marker.image(&text).is_some(), "an SVG image must follow"),
            None => ensure!(
                marker.inline || old.lines().all(|line| line.starts_with('|')),
                "a table or a blank line must follow"
            ),
        }
        Ok((recipe, old.to_owned()))
    };
    (page::markers(&text)?.iter())
        .map(|marker| recipe(marker).with_context(|| format!("line {}", marker.line)))
        .collect()
}

/// Gives the text to every marker with the recipe's words. It reads the page again, because its author may have edited it during the runs.
fn save(path: &Path, recipe: &Recipe, made: &str) -> Result<()> {
    let text = fs::read_to_string(path)?;
    let mut changed = text.clone();
    for marker in page::markers(&text)?.iter().rev() {
        match (marker.recipe == recipe.words, &recipe.plot) {
            (false, _) => {}
            (true, None) => marker.replace(&mut changed, made),
            (true, Some(_)) => {
                let image = marker.image(&text).context("the image is gone")?;
                let file = path.with_file_name(image);
                fs::write(&file, made)
                    .with_context(|| format!("cannot write {}", file.display()))?;
            }
        }
    }
    if changed != text {
        fs::write(path, changed)?;
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_marker_of_the_manual_is_sound() {
        let count = |page: &PathBuf| {
            let recipes = recipes(page);
            recipes
                .unwrap_or_else(|error| panic!("{}: {error:#}", page.display()))
                .len()
        };
        assert!(pages().unwrap().iter().map(count).sum::<usize>() > 0);
    }

    #[test]
    fn a_marker_whose_files_are_missing_keeps_its_text_and_fails_the_command() {
        let page = tempfile::NamedTempFile::new().unwrap();
        let text = "<!-- lab: workload set=workloads.intra.cdf=$DATA/sizes -->\n| old |\n";
        fs::write(&page, text).unwrap();
        let outcome = rewrite(&[page.path().into()], &[], None, &Runner::new(""));
        assert!(outcome.unwrap_err().to_string().contains("--data"));
        assert_eq!(fs::read_to_string(&page).unwrap(), text);
    }
}
