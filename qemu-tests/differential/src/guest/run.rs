//! Runs a case once: starts its programs, carries their packets, and inflicts its faults.

use super::site::Site;
use super::sys;
use crate::case::{Case, Harm, Role, Step};
use crate::path::Path;
use crate::record::{Note, Record};
use anyhow::Result;
use std::io::{self, ErrorKind, PipeReader, PipeWriter, Read, Write};
use std::os::fd::AsFd;
use std::time::{Duration, Instant};

/// Programs that wait for this long with no pause or fault under way will wait for ever. TCP
/// gives up on a silent peer within 1,050 s, and no drawn timeout exceeds 1,800 s.
const PATIENCE: Duration = Duration::from_secs(2100);
/// Packets arrive in batches, which saves wake-ups.
const BATCH: Duration = Duration::from_micros(200);
const LARGEST_PACKET: usize = 9000;

#[derive(Clone, Copy)]
enum Task {
    Start(usize, Role),
    Strike(usize),
    RestoreRoute(usize),
}

pub struct Run<'a> {
    case: &'a Case,
    is_shimmed: bool,
    sites: [Site<'a>; 2],
    path: Path,
    notes: PipeReader,
    /// The start of a note whose rest has not been read.
    unread: Vec<u8>,
    /// Each program that has yet to start has an end of the pipe. So it closes when all have ended.
    writers: Vec<PipeWriter>,
    tasks: Vec<(Duration, Task)>,
    start: Instant,
    /// The latest end of a step, a pause or a fault.
    active_until: Duration,
    record: Record,
}

fn ms(count: u64) -> Duration {
    Duration::from_millis(count)
}

impl<'a> Run<'a> {
    pub fn new(case: &'a Case, is_shimmed: bool) -> Result<Self> {
        let (notes, writer) = io::pipe()?;
        let start = |(service, role): (usize, Role)| {
            let program = case.services[service].program(role);
            (ms(program.start_ms), Task::Start(service, role))
        };
        let strikes = (case.handicap.strikes.iter()).map(|&(index, at)| (at, Task::Strike(index)));
        Ok(Self {
            case,
            is_shimmed,
            sites: [Site::new(case, 0)?, Site::new(case, 1)?],
            path: Path::new(case),
            notes,
            unread: Vec::new(),
            writers: case
                .programs()
                .map(|_| writer.try_clone())
                .collect::<Result<_, _>>()?,
            tasks: case.programs().map(start).chain(strikes).collect(),
            start: Instant::now(),
            active_until: Duration::ZERO,
            record: Record::default(),
        })
    }

    /// Goes on until `limit`, or until the programs have ended or are stuck.
    pub fn until(&mut self, limit: Duration) -> Result<&Record> {
        let mut packet = [0; LARGEST_PACKET];
        // System calls are what takes real time, and reading the clock is one.
        let mut now = self.start.elapsed();
        loop {
            let end = limit.min(self.active_until + PATIENCE);
            if now >= end {
                break;
            }
            while let Some(index) = self.tasks.iter().position(|(due, _)| *due <= now) {
                let (_, task) = self.tasks.remove(index);
                self.perform(now, task)?;
            }
            while let Some((host, packet)) = self.path.receive(now) {
                (&self.sites[host].tun).write_all(&packet)?;
            }
            let arrival = self.path.next_arrival().map(|time| time.max(now + BATCH));
            let due = self.tasks.iter().map(|(due, _)| *due).chain(arrival);
            let wake = due.fold(end, Duration::min);
            let [first, second] = &self.sites;
            let sources = [first.tun.as_fd(), second.tun.as_fd(), self.notes.as_fd()];
            // The kernel may lengthen a timeout by a thousandth.
            let wait = wake.saturating_sub(now);
            let timeout = wait - (wait / 1000).saturating_sub(BATCH);
            let ready = sys::poll(sources.map(|fd| (fd, libc::POLLIN)), Some(timeout))?;
            now = self.start.elapsed();
            // Notes come first, so that a fault with no delay meets the step's first packet.
            if ready[2] && !self.read_notes(now)? {
                break;
            }
            for host in (0..2).filter(|&host| ready[host]) {
                loop {
                    match (&self.sites[host].tun).read(&mut packet) {
                        Err(error) if error.kind() == ErrorKind::WouldBlock => break,
                        len => self.path.send(now, host, packet[..len?].to_vec()),
                    }
                }
            }
        }
        self.record.traffic.clone_from(&self.path.traffic);
        self.record.memory_kills = self.sites[0].memory_kills()? + self.sites[1].memory_kills()?;
        Ok(&self.record)
    }

    pub fn end(self) -> Result<Record> {
        self.sites.into_iter().try_for_each(Site::end)?;
        Ok(self.record)
    }

    /// Returns whether any program is left.
    fn read_notes(&mut self, now: Duration) -> Result<bool> {
        let mut bytes = [0; 8192];
        let len = self.notes.read(&mut bytes)?;
        self.unread.extend(&bytes[..len]);
        while let Some(end) = self.unread.iter().position(|&byte| byte == b'\n') {
            let note: Note = serde_json::from_slice(self.unread.drain(..=end).as_slice())?;
            self.active_until = self.active_until.max(now);
            if note.outcome.is_none() {
                self.on_beginning(now, note)?;
            }
            self.record.add(now, note);
        }
        Ok(len > 0)
    }

    fn on_beginning(&mut self, now: Duration, note: Note) -> Result<()> {
        if let Step::Pause(time) = self.case.step(note.place) {
            self.active_until = self.active_until.max(now + ms(time));
        }
        let begun = self.record.at(note.place).count() as u32;
        for (index, fault) in self.case.faults.iter().enumerate() {
            let is_timed = (self.case.handicap.strikes.iter()).any(|strike| strike.0 == index);
            match fault.delay_ms {
                _ if is_timed || (fault.place, fault.turn) != (note.place, begun) => {}
                0 => self.perform(now, Task::Strike(index))?,
                delay => self.tasks.push((now + ms(delay), Task::Strike(index))),
            }
        }
        Ok(())
    }

    fn perform(&mut self, now: Duration, task: Task) -> Result<()> {
        let host = |service: usize, role| self.case.services[service].host(role);
        match task {
            Task::Start(service, role) => {
                let notes = self.writers.swap_remove(0);
                self.sites[host(service, role)].start(service, role, self.is_shimmed, notes)?;
            }
            Task::RestoreRoute(host) => self.sites[host].restore_route()?,
            Task::Strike(index) => {
                let fault = self.case.faults[index];
                let (service, until) = (fault.place.service, now + ms(fault.lasts_ms));
                self.active_until = self.active_until.max(until);
                self.record.faults.push((index, now));
                match fault.harm {
                    Harm::NoRoute { host } => {
                        self.tasks.push((until, Task::RestoreRoute(host)));
                        self.sites[host].cut_route()?;
                    }
                    Harm::Renumber { keeps_old } => self.sites[0].renumber(keeps_old)?,
                    Harm::Kill(role) => self.sites[host(service, role)].kill(service, role),
                    harm => self.path.suffer(harm, now, until),
                }
            }
        }
        Ok(())
    }
}
