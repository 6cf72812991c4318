//! What a marker's words ask for, and the text or plot that answers them.

use super::bench::{self, Bench};
use super::table::Table;
use crate::anywhere::{self, Survey};
use crate::experiment::{CaseResults, Experiment, Row};
use crate::plot;
use crate::report::cell;
use crate::runner::Runner;
use crate::scenario::Source;
use crate::stats::Spread;
use anyhow::{Context, Result, bail, ensure};
use std::num::NonZeroU16;
use std::path::Path;

/// Stands in a marker for the directory of files that the repository does not hold.
const DATA: &str = "$DATA";

/// An experiment, and what to show of it.
pub struct Recipe {
    /// As the marker has it.
    pub words: String,
    /// The scenario's name, `anywhere` or `bench`.
    pub name: String,
    /// The plot's name, if it asks for one in place of text.
    pub plot: Option<String>,
    /// The one row of the scorecard to show, from 1.
    row: Option<usize>,
    /// Whether the page's author writes the table's header and labels.
    own_labels: bool,
    form: Form,
    inline: bool,
    subject: Subject,
}

/// How a figure inside a line is written.
#[derive(Clone, Copy, PartialEq)]
enum Form {
    Mean,
    Percent,
    /// The mean, with the least and the greatest of the seeds.
    Range,
}

enum Subject {
    Scenario(Experiment),
    Anywhere(Survey),
    Bench(Bench),
}

impl Recipe {
    /// Reads `NAME KEY=VALUE…`, and refuses what could not replace the text `old` after the runs.
    pub fn parse(text: &str, inline: bool, old: &str) -> Result<Self> {
        let mut words = text.split_whitespace();
        let name = words.next().context("the marker names no scenario")?;
        let subject = match name {
            "anywhere" => Subject::Anywhere(Survey {
                seeds: Vec::new(),
                controllers: vec!["uno".into()],
                set: Vec::new(),
            }),
            bench::NAME => Subject::Bench(Bench::default()),
            _ => Subject::Scenario(Experiment::new(Source::find(name)?)),
        };
        let mut recipe = Self {
            words: text.into(),
            name: name.into(),
            plot: None,
            row: None,
            own_labels: false,
            form: Form::Mean,
            inline,
            subject,
        };
        for word in words {
            recipe.take(word).with_context(|| word.to_owned())?;
        }
        recipe.check(old)?;
        Ok(recipe)
    }

    fn take(&mut self, word: &str) -> Result<()> {
        let (key, value) = word.split_once('=').context("expected KEY=VALUE")?;
        let list: Vec<_> = value.split(',').map(String::from).collect();
        match (&mut self.subject, key) {
            (Subject::Bench(bench), "part") => bench.part = value.into(),
            (Subject::Bench(bench), "rows") => bench.rows = value.into(),
            (Subject::Anywhere(_) | Subject::Scenario(_), "plot") => self.plot = Some(value.into()),
            (Subject::Anywhere(_), "row") => self.row = Some(value.parse()?),
            (Subject::Anywhere(survey), "seeds") => survey.seeds = anywhere::parse_seeds(value)?,
            (Subject::Anywhere(survey), "algorithms") => survey.controllers = list,
            (Subject::Anywhere(survey), "set") => survey.set.push(value.into()),
            (Subject::Scenario(_), "labels") if value == "own" => self.own_labels = true,
            (Subject::Scenario(_), "as") if value == "%" && self.inline => {
                self.form = Form::Percent
            }
            (Subject::Scenario(_), "as") if value == "range" && self.inline => {
                self.form = Form::Range
            }
            (Subject::Scenario(experiment), "seeds") => {
                experiment.seeds = (1..=value.parse::<NonZeroU16>()?.get().into()).collect()
            }
            (Subject::Scenario(experiment), "algorithms") => {
                let algorithms = list.iter().map(|name| name.parse());
                experiment.algorithms = algorithms
                    .collect::<Result<_, String>>()
                    .map_err(anyhow::Error::msg)?;
            }
            (Subject::Scenario(experiment), "cases") => experiment.cases = list,
            (Subject::Scenario(experiment), "set") => experiment.set.push(value.into()),
            (Subject::Scenario(experiment), "columns") => {
                let columns = [format!("report={list:?}"), "targets=[]".into()];
                experiment.set.extend(columns);
            }
            _ => bail!("this marker takes no such key or value"),
        }
        Ok(())
    }

    fn check(&self, old: &str) -> Result<()> {
        ensure!(
            !self.inline || self.plot.is_none(),
            "a plot's marker needs a line of its own"
        );
        match &self.subject {
            Subject::Bench(bench) => ensure!(
                !self.inline && !bench.part.is_empty(),
                "a benchmark's marker needs a part, and a line of its own"
            ),
            Subject::Anywhere(survey) => {
                ensure!(!survey.seeds.is_empty(), "give the seeds");
                ensure!(
                    self.inline == self.row.is_some(),
                    "a marker inside a line needs a row, and no other takes one"
                );
                ensure!(
                    self.plot.is_some() || survey.controllers.len() == 1,
                    "a scorecard has one algorithm"
                );
                ensure!(
                    self.plot.as_ref().is_none_or(|plot| plot == "scorecard"),
                    "the one plot is `scorecard`"
                );
            }
            Subject::Scenario(experiment) => {
                let cases = outline(experiment)?;
                let is_single = cases.len() == 1;
                ensure!(is_single || self.plot.is_none(), "a plot has one case");
                let is_one_figure = cases[0].metrics.len() == 1 && cases[0].rows.len() <= 2;
                ensure!(
                    !self.inline || (is_single && is_one_figure),
                    "a marker inside a line needs one case, one column, and one algorithm or two for their ratio"
                );
                self.table(&cases, old)?;
            }
        }
        Ok(())
    }

    /// Whether it reads files that the repository does not hold.
    pub fn needs_data(&self) -> bool {
        self.words.contains(DATA)
    }

    /// Runs what has no stored record, and gives the Markdown that replaces `old`, or the SVG.
    pub fn make(&self, runner: &Runner, data: &Path, old: &str) -> Result<String> {
        match &self.subject {
            Subject::Bench(bench) => bench.table(),
            Subject::Scenario(experiment) => {
                let mut experiment = experiment.clone();
                for setting in &mut experiment.set {
                    *setting = setting.replace(DATA, &data.to_string_lossy());
                }
                self.show(&experiment.run(runner)?.cases, old)
            }
            Subject::Anywhere(survey) => {
                let findings = survey.run(runner)?;
                let scorecard = &findings.controllers[0].scorecard;
                match self.row {
                    _ if self.plot.is_some() => plot::scorecard(&findings),
                    None => Ok(scorecard.to_string()),
                    Some(row) => {
                        let count = (scorecard.counts.get(row.wrapping_sub(1)))
                            .context("the scorecard has no such row")?;
                        Ok(format!("{} of {}", count.seeds.len(), count.networks))
                    }
                }
            }
        }
    }

    fn table(&self, cases: &[CaseResults], old: &str) -> Result<Table> {
        match self.own_labels {
            true => Table::of(cases).with_labels_of(old),
            false => Ok(Table::of(cases)),
        }
    }

    fn show(&self, cases: &[CaseResults], old: &str) -> Result<String> {
        if let Some(name) = &self.plot {
            let mut plots = plot::plots(&cases[0])?.into_iter();
            let (_, svg) = (plots.find(|plot| plot.0 == name))
                .with_context(|| format!("there is no plot `{name}`"))?;
            return Ok(svg);
        }
        if !self.inline {
            return Ok(self.table(cases, old)?.markdown());
        }
        let metric = cases[0].metrics[0];
        let rows = &cases[0].rows;
        let spreads: Option<Vec<_>> = (rows.iter())
            .map(|row| row.figures.get(metric.name()))
            .collect();
        Ok(match (spreads.as_deref(), self.form) {
            (Some([ours]), Form::Mean) => metric.format(ours.mean),
            (Some([ours]), Form::Percent) => format!("{:.0}%", 100.0 * ours.mean),
            (Some([_]), Form::Range) => cell(&rows[0], metric),
            (Some([ours, theirs]), form) => {
                let mean = ours.mean / theirs.mean;
                let by_seed = (ours.values.iter().zip(&theirs.values)).map(|(a, b)| a / b);
                let Spread { min, max, .. } =
                    Spread::of(by_seed.collect()).context("no seed ran")?;
                match form {
                    Form::Mean => format!("{mean:.2}"),
                    Form::Percent => format!("{:.0}%", 100.0 * mean),
                    Form::Range => format!("{mean:.2} ({min:.2} to {max:.2})"),
                }
            }
            _ => bail!("the traffic has no such figure"),
        })
    }
}

/// An experiment's cases and rows, without their figures.
fn outline(experiment: &Experiment) -> Result<Vec<CaseResults>> {
    let cases = experiment.expand()?.into_iter();
    let outlines = cases.map(|(name, scenario)| CaseResults {
        name,
        metrics: scenario.metrics(),
        rows: (experiment.algorithms(&scenario).iter())
            .map(|algorithm| Row {
                algorithm: algorithm.to_string(),
                ran: Vec::new(),
                figures: Default::default(),
                unfinished: 0,
                runs: Vec::new(),
            })
            .collect(),
        targets: Vec::new(),
    });
    Ok(outlines.collect())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn what_could_not_be_shown_is_refused_before_any_run() {
        for (words, inline) in [
            ("incast algorithms=uno", true),
            ("incast columns=jain", true),
            ("incast columns=jane", false),
            ("incast seeds=0", false),
            ("incast row=1", false),
            ("incast labels=own", false),
            ("join plot=rates", false),
            ("join cases=none", false),
            ("bench", false),
            ("anywhere", false),
            ("anywhere seeds=1-9", true),
        ] {
            assert!(Recipe::parse(words, inline, "").is_err(), "{words}");
        }
    }

    #[test]
    fn a_figure_inside_a_line_is_a_mean_or_the_ratio_of_two() {
        for (words, expected) in [
            ("algorithms=uno", "0.400"),
            ("algorithms=uno as=%", "40%"),
            ("algorithms=uno,bbr", "0.80"),
            ("algorithms=uno,bbr as=%", "80%"),
            ("algorithms=uno as=range", "0.400 (0.300 to 0.500)"),
            ("algorithms=uno,bbr as=range", "0.80 (0.60 to 1.00)"),
        ] {
            let recipe = Recipe::parse(&format!("incast columns=jain {words}"), true, "").unwrap();
            let Subject::Scenario(experiment) = &recipe.subject else {
                unreachable!()
            };
            let mut cases = outline(experiment).unwrap();
            for (row, values) in cases[0].rows.iter_mut().zip([[0.3, 0.5], [0.5, 0.5]]) {
                row.figures = [("jain", Spread::of(values.into()).unwrap())].into();
            }
            assert_eq!(recipe.show(&cases, "").unwrap(), expected);
        }
    }
}
