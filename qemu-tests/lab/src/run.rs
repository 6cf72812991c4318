//! A finished run: its plan beside its record, and the plain facts that follow from the two.

use crate::algorithm::Carrier;
use crate::job::{FlowRecord, Record};
use crate::plan::{self, Plan, Planned};
use anyhow::{Result, ensure};

/// One run.
#[derive(Clone, Debug)]
pub struct Run {
    /// What was meant to happen.
    pub plan: Plan,
    /// What did.
    pub record: Record,
}

/// One measured message.
#[derive(Clone, Copy, Debug)]
pub struct Completion {
    /// Whether it crossed between sites.
    pub inter: bool,
    /// When it was written.
    pub at_ns: u64,
    /// Its size.
    pub bytes: u64,
    /// From its write to the arrival of its last byte. Infinite if that never came.
    pub time_ns: f64,
    /// The one-way delay, plus its payload at the rate of the receiver's port.
    pub ideal_ns: f64,
}

impl Run {
    /// Refuses a run that measured something other than what was planned.
    pub fn new(plan: Plan, record: Record) -> Result<Self> {
        let run = Self { plan, record };
        for (flow, expected) in run.record.flows.iter().zip(&run.plan.expected) {
            let (ran, expected) = (&flow.algorithms, plan::in_kernel(expected));
            ensure!(
                ran.iter().all(|name| name == expected),
                "a flow ran {ran:?} in place of {expected}"
            );
        }
        let is_lossless = run
            .outputs("softnet")
            .flat_map(str::lines)
            .all(|line| line.split(' ').nth(1) == Some("00000000"));
        ensure!(
            is_lossless,
            "the kernel's backlog dropped packets that no link should have"
        );
        let shimmed = run
            .plan
            .expected
            .iter()
            .filter(|name| Carrier::is_shim(name))
            .count() as u64;
        let carried = run.relay_total("/connected");
        ensure!(
            carried == shimmed,
            "UnoRC carried {carried} of {shimmed} flows"
        );
        let multipath = run.plan.job.flows.iter().filter(|flow| flow.mptcp).count() as f64;
        let joined = run.counter("MPTcpExt:", "MPJoinAckRx");
        ensure!(
            joined >= multipath,
            "{joined} subflows joined {multipath} MPTCP flows"
        );
        Ok(run)
    }

    /// One of the relays' totals, by its JSON pointer, over all hosts.
    pub fn relay_total(&self, pointer: &str) -> u64 {
        let hosts: Vec<serde_json::Value> = self
            .outputs("status")
            .filter_map(|text| serde_json::from_str(text).ok())
            .collect();
        let relays = hosts
            .iter()
            .filter_map(|status| status["relays"].as_array())
            .flatten();
        relays
            .filter_map(|relay| relay["totals"].pointer(pointer)?.as_u64())
            .sum()
    }

    /// The outputs kept under this label.
    pub fn outputs(&self, label: &str) -> impl Iterator<Item = &str> {
        self.record
            .outputs
            .iter()
            .filter(move |(kept, _)| kept == label)
            .map(|(_, text)| text.as_str())
    }

    /// The flows that come from groups.
    pub fn bulk(&self) -> impl Iterator<Item = (&Planned, &FlowRecord)> + Clone {
        self.plan
            .flows
            .iter()
            .zip(&self.record.flows)
            .filter(|(flow, _)| flow.bulk)
    }

    /// The time that bytes take at the rate of the receiver's port.
    pub fn line_ns(&self, bytes: f64) -> f64 {
        let network = &self.plan.network;
        bytes * 8e9 / network.bottleneck().min(network.rate).0 as f64
    }

    /// The same for a payload with its headers.
    pub fn wire_ns(&self, bytes: f64) -> f64 {
        self.line_ns(bytes * self.plan.network.overhead())
    }

    /// The workloads' flows, or without any, the groups' messages.
    pub fn completions(&self) -> Vec<Completion> {
        let only_bulk = self.plan.flows.iter().all(|flow| flow.bulk);
        let mut completions = Vec::new();
        for (flow, record) in self.plan.flows.iter().zip(&self.record.flows) {
            if flow.bulk != only_bulk || flow.is_endless() {
                continue;
            }
            completions.extend(flow.messages.iter().enumerate().skip(flow.warmups).map(
                |(index, message)| {
                    Completion {
                        inter: flow.inter,
                        at_ns: message.at_ns,
                        bytes: message.bytes,
                        time_ns: record
                            .arrivals_ns
                            .get(index)
                            .map_or(f64::INFINITY, |at_ns| (at_ns - message.at_ns) as f64),
                        ideal_ns: flow.rtt_ns as f64 / 2.0 + self.line_ns(message.bytes as f64),
                    }
                },
            ));
        }
        completions
    }

    /// The time in which all of the groups' flows run: from the last start to the first end.
    pub fn contest_ns(&self) -> Option<(u64, u64)> {
        let start_ns = self.bulk().map(|(flow, _)| flow.start_ns()).max()?;
        let end_ns = self.bulk().map(|(_, record)| end_ns(record)).min()?;
        (start_ns < end_ns).then_some((start_ns, end_ns))
    }

    /// The delays of the probes sent while the traffic ran.
    pub fn queueing_ns(&self) -> Vec<f64> {
        let start_ns = self
            .plan
            .flows
            .iter()
            .map(Planned::start_ns)
            .min()
            .unwrap_or(0);
        self.record
            .probes
            .iter()
            .filter(|(at_ns, _)| *at_ns >= start_ns)
            .map(|(_, delay_ns)| *delay_ns as f64)
            .collect()
    }

    /// Data segments sent. Under the shim, the full packets that its bytes on the wire make.
    pub fn segments(&self) -> f64 {
        let flows = self.record.flows.iter().zip(&self.plan.expected);
        let plain = flows.filter(|(_, name)| !Carrier::is_shim(name));
        let relayed = self.relay_total("/counters/wire_bytes_sent") / self.plan.network.mtu;
        (plain.map(|(flow, _)| flow.segments).sum::<u64>() + relayed) as f64
    }

    /// Packets that the switches' queues dropped. Each tbf counts those of the queue below it.
    pub fn drops(&self) -> f64 {
        let ports = self
            .outputs("qdiscs")
            .flat_map(|text| text.split("qdisc tbf ").skip(1));
        ports
            .filter_map(|port| {
                port.split_once("(dropped ")?
                    .1
                    .split_once(',')?
                    .0
                    .parse::<f64>()
                    .ok()
            })
            .sum()
    }

    /// Marked packets that reached a host.
    pub fn marks(&self) -> f64 {
        self.counter("IpExt:", "InCEPkts")
    }

    /// One of `/proc/net/netstat`'s counters, over all hosts.
    fn counter(&self, group: &str, counter: &str) -> f64 {
        let of_host = |netstat: &str| {
            let mut lines = netstat
                .lines()
                .filter(|line| line.starts_with(group))
                .map(|line| line.split(' '));
            lines
                .next()?
                .zip(lines.next()?)
                .find(|(name, _)| *name == counter)?
                .1
                .parse::<f64>()
                .ok()
        };
        self.outputs("netstat").filter_map(of_host).sum()
    }
}

/// When a sampled flow ended.
pub fn end_ns(flow: &FlowRecord) -> u64 {
    flow.progress.last().map_or(0, |(at_ns, _)| *at_ns)
}

/// The bytes that a sampled flow delivered between two times, taking it as even between samples.
pub fn delivered(flow: &FlowRecord, (from_ns, to_ns): (u64, u64)) -> f64 {
    let by = |at_ns: u64| {
        let next = flow.progress.partition_point(|sample| sample.0 <= at_ns);
        match (
            next.checked_sub(1).map(|last| flow.progress[last]),
            flow.progress.get(next),
        ) {
            (None, _) => 0.0,
            (Some(last), None) => last.1 as f64,
            (Some(last), Some(next)) => {
                last.1 as f64
                    + (next.1 - last.1) as f64 * (at_ns - last.0) as f64 / (next.0 - last.0) as f64
            }
        }
    };
    by(to_ns) - by(from_ns)
}
