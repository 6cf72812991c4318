//! The keys that a program's key file holds now, so that keys can be rotated without a restart.
//!
//! The file is read for each new connection. A thread of its own does that, because the file
//! may be on a network file system that has stopped answering, and a worker must not hang with it.

use std::collections::HashMap;
use std::sync::mpsc::{Receiver, Sender, SyncSender, channel, sync_channel};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use uno_control::KeyFile;

use crate::sync::lock;

/// How long a worker waits for a read. No worker waits again until that read has ended.
const READ_TIMEOUT: Duration = Duration::from_millis(500);
/// Programs with temporary key files must not make the relay grow for ever.
const MAX_FILES: usize = 1024;

type Key = [u8; 32];

/// What the latest reads of one file found.
struct Contents {
    /// From the last read that succeeded.
    keys: Option<Vec<Key>>,
    is_faulty: bool,
}

#[derive(Default)]
struct State {
    /// By the first key that the program read, too: a program that started later may know better.
    files: HashMap<(KeyFile, Key), Contents>,
    is_stalled: bool,
}

struct Job {
    file: (KeyFile, Key),
    done: SyncSender<()>,
}

#[derive(Default)]
pub struct KeyFiles {
    state: Arc<Mutex<State>>,
    /// The reader starts with the first keyed connection.
    reader: Mutex<Option<Sender<Job>>>,
}

impl KeyFiles {
    /// The keys in `file`, at least one. While it is missing or malformed, they are those that
    /// it held last, or else those that the program read: `first` and the file's other keys.
    pub fn current(&self, file: &KeyFile, first: Key) -> Vec<Key> {
        let file = (file.clone(), first);
        let (done, finished) = sync_channel(1);
        let job = Job {
            file: file.clone(),
            done,
        };
        let is_stalled = lock(&self.state).is_stalled;
        if !is_stalled && self.submit(job) && finished.recv_timeout(READ_TIMEOUT).is_err() {
            // The reader reports under this lock, so it cannot have finished unnoticed.
            let mut state = lock(&self.state);
            state.is_stalled = finished.try_recv().is_err();
        }
        let state = lock(&self.state);
        let known = state.files.get(&file).and_then(|found| found.keys.clone());
        known.unwrap_or_else(|| [&[first], &file.0.other_keys[..]].concat())
    }

    fn submit(&self, job: Job) -> bool {
        let mut reader = lock(&self.reader);
        if reader.is_none() {
            let (state, (sender, jobs)) = (Arc::clone(&self.state), channel());
            let thread = std::thread::Builder::new().name("keys".to_owned());
            *reader = thread
                .spawn(move || read(&state, jobs))
                .ok()
                .map(|_| sender);
        }
        reader.as_ref().is_some_and(|jobs| jobs.send(job).is_ok())
    }
}

fn read(state: &Mutex<State>, jobs: Receiver<Job>) {
    for Job { file, done } in jobs {
        let found = file.0.read();
        let mut state = lock(state);
        let before = state.files.remove(&file);
        let was_faulty = before.as_ref().is_some_and(|before| before.is_faulty);
        if let (Err(error), false) = (&found, was_faulty) {
            tracing::warn!("{error}; keeping the keys that it held before");
        }
        if state.files.len() >= MAX_FILES {
            state.files.clear();
        }
        let contents = Contents {
            is_faulty: found.is_err(),
            keys: found.ok().or(before.and_then(|before| before.keys)),
        };
        state.files.insert(file, contents);
        state.is_stalled = false;
        let _ = done.send(());
    }
}
