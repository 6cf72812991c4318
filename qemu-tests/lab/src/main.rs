//! `cargo xtask lab` and `cargo xtask demo`.

use anyhow::{Context, Result};
use clap::{Args, Parser, Subcommand};
use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::process::ExitCode;
use std::time::Duration;
use std::{env, fs};
use uno_lab::algorithm::Algorithm;
use uno_lab::experiment::{Experiment, Results};
use uno_lab::runner::{Runner, say};
use uno_lab::scenario::{BUILT_IN, Source};
use uno_lab::{demo, guest, plot, report};
use xtask::vm::Engine;

const EXAMPLES: &str = "Examples:
  cargo xtask lab --list
  cargo xtask lab incast --seeds 5 --jobs 2
  cargo xtask lab join -a uno --param intra_rtt_us=100 --trace
  cargo xtask lab incast --show >mine.toml && cargo xtask lab mine.toml --set network.rate=1gbit";

/// Runs an experiment against the baselines, and gives a table, JSON and plots.
#[derive(Parser)]
#[command(bin_name = "cargo xtask lab", args_conflicts_with_subcommands = true, disable_help_subcommand = true, after_help = EXAMPLES)]
struct Cli {
    #[command(subcommand)]
    command: Option<Command>,
    #[command(flatten)]
    lab: Lab,
}

#[derive(Subcommand)]
enum Command {
    /// Show Uno at work on Debian's kernel in QEMU
    #[command(hide = true)]
    Demo,
    /// What runs inside a guest
    #[command(hide = true)]
    Guest {
        job: PathBuf,
        record: PathBuf,
        progress: PathBuf,
    },
}

#[derive(Args)]
struct Lab {
    /// A built-in scenario, or a file
    #[arg(default_value = "incast-short")]
    scenario: String,
    /// List the built-in scenarios
    #[arg(long)]
    list: bool,
    /// Print the scenario's text
    #[arg(long)]
    show: bool,
    /// Print JSON in place of the table
    #[arg(long)]
    json: bool,
    /// What to compare, each as INTRA[+INTER][/QUEUE]
    #[arg(short, long, value_delimiter = ',', value_name = "LIST")]
    algorithms: Vec<Algorithm>,
    /// Run only these cases
    #[arg(short, long = "case", value_delimiter = ',', value_name = "LIST")]
    cases: Vec<String>,
    /// How many seeds to run
    #[arg(long, default_value_t = 1, value_name = "N", value_parser = clap::value_parser!(u16).range(1..))]
    seeds: u16,
    /// The first seed
    #[arg(long, default_value_t = 1, value_name = "N")]
    seed: u32,
    /// What runs the guests [default: the scenario's choice, or uml]
    #[arg(long, value_enum)]
    engine: Option<Engine>,
    /// Override a value of the scenario, such as network.rate=1gbit
    #[arg(short, long, value_name = "KEY=VALUE")]
    set: Vec<String>,
    /// Set a parameter of tcp_uno
    #[arg(short, long, value_name = "NAME=VALUE")]
    param: Vec<String>,
    /// Write each sender's window, RTT and state over time as CSV
    #[arg(long)]
    trace: bool,
    /// Where results and plots go [default: target/lab/SCENARIO]
    #[arg(long, value_name = "DIR")]
    out: Option<PathBuf>,
    /// How many guests run at once
    #[arg(short, long, default_value_t = 1, value_name = "N", value_parser = clap::value_parser!(u16).range(1..))]
    jobs: u16,
    /// Run again even what has a stored result
    #[arg(long)]
    fresh: bool,
    /// Call a guest stuck after this long without progress [default: 300s]
    #[arg(long, value_name = "TIME", value_parser = uno_units::parse_time)]
    patience: Option<Duration>,
}

fn main() -> ExitCode {
    let cli = Cli::parse();
    let result = match cli.command {
        Some(Command::Guest {
            job,
            record,
            progress,
        }) => guest::run(&job, &record, &progress),
        Some(Command::Demo) => env::current_exe()
            .map_err(Into::into)
            .and_then(|program| demo::run(program, &mut io::stdout())),
        None => lab(cli.lab),
    };
    result.map_or_else(
        |error| {
            say(&format!("{error:#}"));
            ExitCode::FAILURE
        },
        |()| ExitCode::SUCCESS,
    )
}

fn lab(lab: Lab) -> Result<()> {
    let mut stdout = io::stdout();
    if lab.list {
        for (name, text) in BUILT_IN {
            writeln!(
                stdout,
                "{name:16} {}",
                Source::new(name, text).load(&[])?.about
            )?;
        }
        return Ok(());
    }
    let source = Source::find(&lab.scenario)?;
    if lab.show {
        return Ok(write!(stdout, "{}", source.text())?);
    }
    let out = lab
        .out
        .unwrap_or_else(|| xtask::host::target_dir().join("lab").join(source.name()));
    let experiment = Experiment {
        source,
        set: lab
            .set
            .into_iter()
            .chain(lab.param.iter().map(|param| format!("modules.uno.{param}")))
            .collect(),
        cases: lab.cases,
        algorithms: lab.algorithms,
        seeds: (u64::from(lab.seed)..).take(lab.seeds.into()).collect(),
        engine: lab.engine,
        trace: lab.trace,
        amend: |_| {},
    };
    let mut runner = Runner {
        guests: lab.jobs.into(),
        fresh: lab.fresh,
        ..Runner::new(env::current_exe()?)
    };
    runner.patience = lab.patience.unwrap_or(runner.patience);
    let results = experiment.run(&runner)?;
    if results.engine == "qemu" {
        say(
            "this engine runs in real time, so the figures show the speed of its CPU and not that of the network",
        );
    }
    let json = serde_json::to_string_pretty(&results)? + "\n";
    write!(
        stdout,
        "{}",
        if lab.json {
            json.clone()
        } else {
            results.to_string()
        }
    )?;
    save(&results, &json, lab.trace, &out)
        .with_context(|| format!("cannot write to {}", out.display()))?;
    say(&format!("results and plots are in {}", out.display()));
    Ok(())
}

fn save(results: &Results, json: &str, trace: bool, dir: &Path) -> Result<()> {
    fs::create_dir_all(dir)?;
    fs::write(dir.join("results.json"), json)?;
    for case in &results.cases {
        let path = |name: String| {
            dir.join(
                format!("{}-{name}", case.name)
                    .trim_start_matches('-')
                    .replace(['/', ' '], "-"),
            )
        };
        for (name, svg) in plot::plots(case)? {
            fs::write(path(format!("{name}.svg")), svg)?;
        }
        for row in case.rows.iter().filter(|_| trace) {
            for (run, seed) in row.runs.iter().zip(&results.seeds) {
                fs::write(
                    path(format!("{}-{seed}.csv", row.algorithm)),
                    report::trace_csv(run),
                )?;
            }
        }
    }
    Ok(())
}
