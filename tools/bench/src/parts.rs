//! The measurements, each printed as a Markdown table.

use crate::Options;
use crate::carrier::{Carrier, Link, PORT, Sites};
use crate::load::REQUEST_LEN;
use anyhow::{Context, Result};
use serde_json::Value;
use std::time::{Duration, Instant};
use std::{env, thread};
use uno_netns::{Background, eventually};

pub const ETHERNET_MTU: u16 = 1500;
const MANY: usize = 1000;
/// The default keep-alive period: every connection has one round of pings in it.
const KEEP_ALIVE: Duration = Duration::from_secs(25);
/// By then an idle connection has freed its buffers, and a busy one has found its rate.
const SETTLING: Duration = Duration::from_secs(2);
/// A busy writer first fills its socket's send buffer, which can take the host this long.
const FILLING: Duration = Duration::from_millis(4);

/// Runs of one measurement, each with its main figure first.
pub struct Runs<const N: usize>(Vec<[f64; N]>);

impl<const N: usize> Runs<N> {
    /// Takes the carriers in turn, so that a disturbance strikes all alike.
    pub fn take(
        carriers: &[Carrier],
        options: &Options,
        measure: impl Fn(Carrier) -> Result<[f64; N]>,
    ) -> Result<Vec<(Carrier, Self)>> {
        let empty = |&carrier| (carrier, Self(Vec::new()));
        let mut all: Vec<_> = carriers.iter().map(empty).collect();
        for _ in 0..options.runs {
            for (carrier, Self(runs)) in &mut all {
                runs.push(measure(*carrier)?);
                runs.sort_by(|a, b| a[0].total_cmp(&b[0]));
            }
        }
        Ok(all)
    }

    pub fn median(&self) -> [f64; N] {
        self.0[self.0.len() / 2]
    }

    pub fn spread(&self, digits: usize) -> String {
        let [median, least, most] = [self.0.len() / 2, 0, self.0.len() - 1].map(|at| self.0[at][0]);
        format!("{median:.digits$} ({least:.digits$} to {most:.digits$})")
    }

    /// The main figure over that of each peer, as three cells.
    fn ratios(&self, all: &[(Carrier, Self)]) -> String {
        let over = |peer| match all.iter().find(|(carrier, _)| *carrier == peer) {
            Some((_, runs)) => format!("{:.2}", self.median()[0] / runs.median()[0]),
            None => "-".into(),
        };
        [Carrier::Tcp, Carrier::Kcptun, Carrier::Quic]
            .map(over)
            .join(" | ")
    }
}

pub fn heading(title: &str, columns: &[&str]) {
    println!("\n{title}\n\n| {} |", columns.join(" | "));
    println!("|{}", "---|".repeat(columns.len()));
}

fn direct(carrier: Carrier, mtu: u16, options: &Options) -> Result<Sites> {
    Sites::new(carrier, Link::Direct, mtu, options)
}

pub fn bulk(options: &Options) -> Result<()> {
    heading(
        "One iperf3 stream. CPU time is for both ends.",
        &[
            "MTU",
            "carrier",
            "Gb/s",
            "× TCP",
            "× kcptun",
            "× QUIC",
            "ns/byte, carrier",
            "ns/byte, iperf3",
        ],
    );
    for &mtu in &options.mtus {
        let all = Runs::take(
            &options.with_baseline(&options.carriers),
            options,
            |carrier| iperf3(&direct(carrier, mtu, options)?, options.seconds),
        )?;
        for (carrier, runs) in &all {
            let (name, [_, carrier_ns, iperf3_ns]) = (carrier.name(), runs.median());
            let (spread, ratios) = (runs.spread(2), runs.ratios(&all));
            println!("| {mtu} | {name} | {spread} | {ratios} | {carrier_ns:.2} | {iperf3_ns:.2} |");
        }
    }
    Ok(())
}

pub fn pod(options: &Options) -> Result<()> {
    heading(
        &format!("One iperf3 stream under the shim, in single packets of {ETHERNET_MTU} bytes."),
        &[
            "the receiver is",
            "Gb/s",
            "ns/byte, both relays",
            "× the host's",
        ],
    );
    let mut host_ns = None;
    for (name, link) in [
        ("a host", Link::Wire),
        ("a pod", Link::Pod { aggregates: false }),
        (
            "a pod, with `rx-udp-gro-forwarding`",
            Link::Pod { aggregates: true },
        ),
    ] {
        let all = Runs::take(&[Carrier::Shim], options, |carrier| {
            iperf3(
                &Sites::new(carrier, link, ETHERNET_MTU, options)?,
                options.seconds,
            )
        })?;
        let (spread, [_, ns, _]) = (all[0].1.spread(2), all[0].1.median());
        let ratio = ns / *host_ns.get_or_insert(ns);
        println!("| {name} | {spread} | {ns:.2} | {ratio:.2} |");
    }
    Ok(())
}

/// The receiver's goodput in Gb/s, and the carrier's and iperf3's nanoseconds per byte.
pub fn iperf3(sites: &Sites, seconds: u16) -> Result<[f64; 3]> {
    let _server = sites.serve(&format!("iperf3 -s -p {PORT} >/dev/null"));
    let before = sites.cpu_time()?;
    let command = format!("iperf3 -c {} -p {PORT} -t {seconds} -J", sites.host());
    let report: Value = serde_json::from_str(&sites.run_client(&command)?)?;
    let carrier_ns = (sites.cpu_time()? - before).as_nanos() as f64;
    let figure = |pointer: &str| {
        let figure = report["end"].pointer(pointer).and_then(Value::as_f64);
        figure.with_context(|| format!("iperf3 gave no {pointer}: {}", report["error"]))
    };
    let (bytes, elapsed) = (
        figure("/sum_received/bytes")?,
        figure("/sum_received/seconds")?,
    );
    let percent = figure("/cpu_utilization_percent/host_total")?
        + figure("/cpu_utilization_percent/remote_total")?;
    Ok([
        8e-9 * bytes / elapsed,
        carrier_ns / bytes,
        percent * elapsed * 1e7 / bytes,
    ])
}

/// Starts this program's server, and returns the command for one of its clients.
pub fn own_load(sites: &Sites, role: &str, arguments: &str) -> Result<(Background, String)> {
    let (program, host) = (env::current_exe()?, sites.host());
    let server = sites.serve(&format!("{} serve 0.0.0.0:{PORT}", program.display()));
    Ok((
        server,
        format!("{} {role} {host}:{PORT} {arguments}", program.display()),
    ))
}

pub fn two_numbers(output: &str) -> Result<[f64; 2]> {
    let (first, second) = output.trim().split_once(' ').context("no figures")?;
    Ok([first.parse()?, second.parse()?])
}

pub fn requests(options: &Options) -> Result<()> {
    heading(
        &format!("Requests and answers of {REQUEST_LEN} bytes, one at a time."),
        &[
            "carrier",
            "median µs",
            "× TCP",
            "× kcptun",
            "× QUIC",
            "p99 µs",
        ],
    );
    let all = Runs::take(
        &options.with_baseline(&options.carriers),
        options,
        |carrier| {
            let sites = &direct(carrier, ETHERNET_MTU, options)?;
            let (_server, client) = own_load(sites, "ask", &options.seconds.to_string())?;
            Ok(two_numbers(&sites.run_client(&client)?)?.map(|ns| ns / 1e3))
        },
    )?;
    for (carrier, runs) in &all {
        let (name, p99) = (carrier.name(), runs.median()[1]);
        println!(
            "| {name} | {} | {} | {p99:.0} |",
            runs.spread(1),
            runs.ratios(&all)
        );
    }
    Ok(())
}

pub fn connections(options: &Options) -> Result<()> {
    heading(
        &format!("Busy connections under the shim, at MTU {ETHERNET_MTU}."),
        &[
            "connections",
            "Gb/s",
            "ns/byte, both relays",
            "peak MiB, sender",
            "peak MiB, receiver",
            "lost",
        ],
    );
    for &count in &options.counts {
        let sites = direct(Carrier::Shim, ETHERNET_MTU, options)?;
        let _programs = hold(&sites, count, "--busy")?;
        let sample = |wait| -> Result<_> {
            thread::sleep(wait);
            let counters = sites.status()?.totals.counters;
            Ok((Instant::now(), counters, sites.cpu_time()?))
        };
        let (start, first, cpu_before) = sample(SETTLING + FILLING * count as u32)?;
        let (end, last, cpu_after) = sample(Duration::from_secs(options.seconds.into()))?;
        let bytes = (last.bytes_sent - first.bytes_sent) as f64;
        let peak_kib = sites.memory_kib("VmHWM")?;
        println!(
            "| {count} | {:.2} | {:.2} | {} | {} | {:.2}% |",
            8.0 * bytes / (end - start).as_nanos() as f64,
            (cpu_after - cpu_before).as_nanos() as f64 / bytes,
            peak_kib[0] / 1024,
            peak_kib[1] / 1024,
            100.0 * last.datagrams_lost as f64 / last.datagrams_sent as f64
        );
    }
    Ok(())
}

/// Starts a server and a client, and waits until UnoRC carries `count` connections between them.
fn hold(sites: &Sites, count: usize, option: &str) -> Result<[Background; 2]> {
    let (server, client) = own_load(sites, "hold", &format!("{count} {option}"))?;
    let client = sites.start_client(&client);
    eventually("all are open", || {
        (sites.status()).is_ok_and(|status| status.connections.len() == count)
    });
    Ok([client, server])
}

pub fn idle(options: &Options) -> Result<()> {
    heading(
        &format!("Idle connections under the shim, over {KEEP_ALIVE:?}."),
        &[
            "connections",
            "KiB each, caller",
            "KiB each, listener",
            "share of a core, both relays",
        ],
    );
    let sites = direct(Carrier::Shim, ETHERNET_MTU, options)?;
    let empty_kib = sites.memory_kib("VmRSS")?;
    let _programs = hold(&sites, MANY, "")?;
    thread::sleep(SETTLING);
    let before = sites.cpu_time()?;
    thread::sleep(KEEP_ALIVE);
    let share = (sites.cpu_time()? - before).div_duration_f64(KEEP_ALIVE);
    let full_kib = sites.memory_kib("VmRSS")?;
    let each = |end: usize| (full_kib[end] - empty_kib[end]) as f64 / MANY as f64;
    println!(
        "| {MANY} | {:.1} | {:.1} | {:.2}% |",
        each(0),
        each(1),
        100.0 * share
    );
    Ok(())
}
