//! Takes plans to guests, and keeps their records so that nothing unchanged runs twice.

use crate::algorithm::SHIM;
use crate::guest;
use crate::job::Record;
use crate::plan::Plan;
use crate::run::Run;
use anyhow::{Context, Result, anyhow, bail, ensure};
use std::collections::BTreeMap;
use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::mpsc::{self, RecvTimeoutError};
use std::time::{Duration, Instant};
use std::{fs, thread};
use xtask::cache;
use xtask::kernel::Kernel;
use xtask::vm::{Engine, Guest, Machine};

/// How often the host looks at a guest's progress.
const POLL_INTERVAL: Duration = Duration::from_millis(500);
/// How often it shows that progress.
const PROGRESS_INTERVAL: Duration = Duration::from_secs(10);
/// Where the runner is in a guest.
const PROGRAM: &str = "/usr/bin/uno-lab";

/// How to run plans.
#[derive(Clone, Debug)]
pub struct Runner {
    /// The `uno-lab` program, which also runs in the guests.
    pub program: PathBuf,
    /// How many guests run at once.
    pub guests: usize,
    /// Whether to run even what has a stored record.
    pub fresh: bool,
    /// How long a guest may go without progress before it is called stuck.
    pub patience: Duration,
}

/// Shows progress. Not through `eprintln`, which the test harness would hold back.
pub fn say(text: &str) {
    let _ = writeln!(io::stderr(), "lab: {text}");
}

impl Runner {
    /// One guest at a time, with stored records.
    pub fn new(program: impl Into<PathBuf>) -> Self {
        Self {
            program: program.into(),
            guests: 1,
            fresh: false,
            patience: Duration::from_secs(300),
        }
    }

    /// The run of each plan, in order.
    pub fn run(&self, engine: Engine, plans: Vec<Plan>) -> Result<Vec<Run>> {
        let files = record_files(engine, &plans)?;
        let missing = plans
            .iter()
            .zip(&files)
            .filter(|(_, file)| self.fresh || !file.exists());
        let mut missing: Vec<_> = missing.map(|(plan, file)| (plan, file.as_path())).collect();
        say(&format!(
            "{} runs, of which {} are stored",
            plans.len(),
            plans.len() - missing.len()
        ));

        // QEMU is slow to boot, so its guests take several runs, as long as no parameter would carry over.
        let mut batches: Vec<Vec<_>> = Vec::new();
        missing.sort_by_key(|(plan, _)| &plan.tuning);
        for alike in missing.chunk_by(|a, b| engine != Engine::Uml && a.0.tuning == b.0.tuning) {
            let guests = self.guests.min(alike.len());
            batches.extend(
                (0..guests)
                    .map(|first| alike.iter().copied().skip(first).step_by(guests).collect()),
            );
        }
        let next = AtomicUsize::new(0);
        let work = || -> Result<()> {
            while let Some(batch) = batches.get(next.fetch_add(1, Ordering::Relaxed)) {
                self.run_batch(engine, batch)
                    .inspect_err(|_| next.store(batches.len(), Ordering::Relaxed))?;
            }
            Ok(())
        };
        thread::scope(|scope| {
            let workers: Vec<_> = (0..self.guests).map(|_| scope.spawn(work)).collect();
            workers
                .into_iter()
                .try_for_each(|worker| worker.join().map_err(|_| anyhow!("a worker panicked"))?)
        })?;

        let load = |(plan, file): (Plan, &PathBuf)| {
            let record: Record = serde_json::from_slice(&fs::read(file)?)
                .with_context(|| format!("cannot read {}", file.display()))?;
            let label = plan.label.clone();
            Run::new(plan, record).context(label)
        };
        plans.into_iter().zip(&files).map(load).collect()
    }

    fn run_batch(&self, engine: Engine, batch: &[(&Plan, &Path)]) -> Result<()> {
        let dir = tempfile::tempdir_in(store()?)?;
        let file = |index: usize, kind: &str| dir.path().join(format!("{index}.{kind}"));
        let mut script = String::from("cd \"$0\"\n");
        for (index, (plan, _)) in batch.iter().enumerate() {
            fs::write(file(index, "job"), serde_json::to_vec(&plan.job)?)?;
            if let Some(config) = &plan.shim_config {
                fs::write(file(index, "toml"), config)?;
                script += &format!("LD_PRELOAD=libuno_shim.so UNO_CONFIG={index}.toml ");
            }
            script += &format!("{PROGRAM} guest {index}.job {index}.record {index}.progress\n");
        }
        let mut machine = Machine::new(
            &Guest::new(engine)
                .seed(batch[0].0.seed)
                .share(dir.path())
                .program(&self.program, PROGRAM),
        )?;
        let stop = machine.stopper();
        let command = [
            "sh".into(),
            "-ec".into(),
            script.into(),
            dir.path().as_os_str().to_owned(),
        ];

        let (mut index, mut watch) = (0, Watch::new());
        let outcome = thread::scope(|scope| {
            let (report, reports) = mpsc::channel();
            scope.spawn(move || drop(report.send(machine.run(&command, &[]))));
            loop {
                let outcome = reports.recv_timeout(POLL_INTERVAL);
                while let Some((plan, _)) =
                    batch.get(index).filter(|_| file(index, "record").exists())
                {
                    say(&format!(
                        "{}: done in {} s",
                        plan.label,
                        watch.start.elapsed().as_secs()
                    ));
                    (index, watch) = (index + 1, Watch::new());
                }
                if !matches!(outcome, Err(RecvTimeoutError::Timeout)) {
                    return outcome?;
                }
                let label = &batch[index.min(batch.len() - 1)].0.label;
                if watch.look(label, &file(index, "progress")) > self.patience {
                    stop.store(true, Ordering::Relaxed);
                    let last_words = reports
                        .recv()?
                        .err()
                        .map(|error| format!("\n{error:#}"))
                        .unwrap_or_default();
                    bail!(
                        "the guest is stuck: no progress for {} s after \"{}\"{last_words}",
                        self.patience.as_secs(),
                        watch.note
                    );
                }
            }
        });
        let label = || batch[index.min(batch.len() - 1)].0.label.clone();
        let outcome = outcome.with_context(label)?;
        ensure!(
            outcome.kernel_warnings.is_empty(),
            "{}: the kernel warned:\n{}",
            label(),
            outcome.kernel_warnings.join("\n")
        );
        for (done, (_, stored)) in batch[..index].iter().enumerate() {
            fs::rename(file(done, "record"), stored)?;
        }
        ensure!(
            index == batch.len(),
            "{}: the guest's runner ended with status {}\n{}",
            label(),
            outcome.status,
            outcome.stderr.trim()
        );
        Ok(())
    }
}

/// One run's progress, as the host has seen it.
struct Watch {
    start: Instant,
    note: String,
    changed: Instant,
    shown: Instant,
}

impl Watch {
    fn new() -> Self {
        let start = Instant::now();
        Self {
            start,
            note: "starting".into(),
            changed: start,
            shown: start,
        }
    }

    /// Reads the guest's progress file, prints it now and then, and returns how long it has not changed.
    fn look(&mut self, label: &str, file: &Path) -> Duration {
        if let Some(note) = fs::read_to_string(file)
            .ok()
            .filter(|note| !note.is_empty() && *note != self.note)
        {
            (self.note, self.changed) = (note, Instant::now());
        }
        if self.shown.elapsed() >= PROGRESS_INTERVAL {
            self.shown = Instant::now();
            say(&format!("{label}: {}", self.note));
        }
        self.changed.elapsed()
    }
}

fn store() -> Result<PathBuf> {
    let dir = cache::dir()?.join("lab");
    fs::create_dir_all(&dir)?;
    Ok(dir)
}

/// Where each plan's record belongs: under a hash of the job and of all code that it runs.
fn record_files(engine: Engine, plans: &[Plan]) -> Result<Vec<PathBuf>> {
    let kernel = Kernel::get(engine.flavour())?;
    let mut parts = BTreeMap::new();
    for module in xtask::modules::build(&kernel)? {
        parts.insert(
            module
                .file_stem()
                .unwrap_or_default()
                .to_string_lossy()
                .into_owned(),
            cache::key(fs::read(&module)?),
        );
    }
    let mut shim = Vec::new();
    for dir in ["shim", "kmod/cc/src"] {
        for file in xtask::host::files_below(&xtask::host::checkout().join(dir))? {
            shim.push(fs::read(file)?);
        }
    }
    parts.insert(SHIM.into(), cache::key(shim));
    let store = store()?;
    let file = |plan: &Plan| {
        let code: Vec<_> = plan
            .parts
            .iter()
            .filter_map(|part| parts.get(part))
            .collect();
        let key = cache::key((
            engine,
            &kernel.release,
            guest::SOURCES,
            code,
            plan.seed,
            &plan.shim_config,
            serde_json::to_vec(&plan.job)?,
        ));
        Ok(store.join(format!("{key}.json")))
    };
    plans.iter().map(file).collect()
}
