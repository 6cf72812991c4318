//! What it costs to open connections and listeners.

use crate::Options;
use crate::carrier::{Carrier, Link, PORT, Sites};
use crate::line::Conditions;
use crate::parts::{ETHERNET_MTU, Runs, heading, own_load, two_numbers};
use anyhow::Result;
use std::time::Duration;
use std::{env, fs, thread};

const CLIENTS: usize = 40;
const LINE: Conditions = Conditions {
    bits_per_second: 1_000_000_000,
    rtt: Duration::from_millis(30),
    loss: 0.0,
    paths: 8,
    spread: Duration::ZERO,
};
const NGINX_CONFIG: &str = "/tmp/nginx.conf";
/// The most that a relay starts, however many cores its host has.
const WORKERS: usize = 32;
/// By then a relay has noticed that the listeners are closed.
const SETTLING: Duration = Duration::from_secs(4);

pub fn nginx(options: &Options) -> Result<()> {
    heading(
        &format!(
            "nginx and {CLIENTS} clients at {:?}, with a connection for each request.",
            LINE.rtt
        ),
        &[
            "carrier",
            "requests a second",
            "× TCP",
            "µs of CPU for each, both relays",
        ],
    );
    let directories = ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"];
    let directories = directories
        .map(|name| format!("{name}_temp_path /tmp;"))
        .concat();
    let config = format!(
        "daemon off; master_process off; user root root; pid /tmp/nginx.pid; events {{}}
        http {{ access_log off; {directories} server {{ listen {PORT}; return 200 {}; }} }}",
        "x".repeat(crate::load::REQUEST_LEN)
    );
    fs::write(NGINX_CONFIG, config)?;
    let all = Runs::take(
        &options.with_baseline(&[Carrier::Tcp, Carrier::Shim]),
        options,
        |carrier| {
            let sites = Sites::new(carrier, Link::Long(LINE), ETHERNET_MTU, options)?;
            let _server = sites.serve(&format!("nginx -e stderr -c {NGINX_CONFIG}"));
            let (program, before) = (env::current_exe()?, sites.cpu_time()?);
            let client = format!(
                "{} fetch {}:{PORT} {CLIENTS} {}",
                program.display(),
                sites.host(),
                options.seconds
            );
            let [requests, seconds] = two_numbers(&sites.run_client(&client)?)?;
            let cpu_us = (sites.cpu_time()? - before).as_micros() as f64;
            Ok([requests / seconds, cpu_us / requests])
        },
    )?;
    for (carrier, runs) in &all {
        let [rate, cpu_us] = runs.median();
        let over_tcp = rate / all[0].1.median()[0];
        println!(
            "| {} | {} | {over_tcp:.2} | {cpu_us:.0} |",
            carrier.name(),
            runs.spread(0)
        );
    }
    Ok(())
}

pub fn listeners(options: &Options) -> Result<()> {
    heading(
        &format!("A listener for each connection, as NCCL opens them, with {WORKERS} workers."),
        &[
            "connections",
            "µs for a listen, first tenth",
            "last tenth",
            "idle share of a core, both relays",
        ],
    );
    let options = &Options {
        workers: Some(WORKERS),
        ..options.clone()
    };
    let sites = Sites::new(Carrier::Shim, Link::Direct, ETHERNET_MTU, options)?;
    let (_server, client) = own_load(&sites, "gather", &options.listeners.to_string())?;
    let [first, last] = two_numbers(&sites.run_client(&client)?)?;
    thread::sleep(SETTLING);
    let (before, time) = (
        sites.cpu_time()?,
        Duration::from_secs(options.seconds.into()),
    );
    thread::sleep(time);
    let share = (sites.cpu_time()? - before).div_duration_f64(time);
    println!(
        "| {} | {:.0} | {:.0} | {:.1}% |",
        options.listeners,
        first / 1e3,
        last / 1e3,
        100.0 * share
    );
    Ok(())
}
