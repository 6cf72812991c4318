//! Real programs over the delay line, under the shim and under BBR.

use crate::Options;
use crate::carrier::{Carrier, Link, PORT, Sites};
use crate::line::Conditions;
use crate::parts::{Runs, heading, iperf3};
use anyhow::Result;
use std::fs;
use std::time::Duration;

const MTU: u16 = 9000;
const TENSOR_BYTES: u64 = 32 << 20;
const FILE_BYTES: usize = 4 << 20;
/// All-reduces or downloads in one run, of which the median counts.
const ROUNDS: usize = 7;
/// Where the programs' files are put, in the sysroot's own `/tmp`.
const DIRECTORY: &str = "/tmp/long";

/// What `long` runs, and over what.
#[derive(clap::Args)]
#[group(id = "long-link")]
#[command(next_help_heading = "Options for `long`")]
pub struct LongOptions {
    /// The programs to run
    #[arg(
        long,
        value_enum,
        value_delimiter = ',',
        default_value = "iperf3,gloo,curl"
    )]
    programs: Vec<Program>,
    /// Random loss in each direction, in percent
    #[arg(long, value_delimiter = ',', default_value = "0,0.1,1")]
    losses: Vec<f64>,
    /// The link's rate in Mb/s
    #[arg(long, default_value_t = 1000, value_parser = clap::value_parser!(u32).range(1..))]
    mbps: u32,
    /// The round trip of the shortest path, in ms
    #[arg(long, default_value_t = 20, value_parser = clap::value_parser!(u16).range(1..))]
    rtt_ms: u16,
    /// How many paths the link has
    #[arg(long, default_value_t = 8, value_parser = clap::value_parser!(u16).range(1..))]
    paths: u16,
    /// How much the paths' one-way delays differ, in µs
    #[arg(long, default_value_t = 0)]
    spread_us: u32,
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum Program {
    Iperf3,
    Gloo,
    Curl,
}

impl Program {
    fn title(self) -> &'static str {
        match self {
            Self::Iperf3 => "iperf3, ms per 100 MB",
            Self::Gloo => "Gloo all-reduce of 32 MiB, ms",
            Self::Curl => "curl of 4 MiB on a new connection, ms",
        }
    }

    fn milliseconds(self, sites: &Sites, options: &Options) -> Result<f64> {
        let seconds = match self {
            Self::Iperf3 => 0.8 / iperf3(sites, options.seconds)?[0],
            Self::Gloo => all_reduce(sites)?,
            Self::Curl => download(sites)?,
        };
        Ok(1e3 * seconds)
    }
}

fn all_reduce(sites: &Sites) -> Result<f64> {
    // Debian's PyTorch is built without libuv.
    let rank = |rank| {
        format!(
            "env USE_LIBUV=0 TORCH_CPP_LOG_LEVEL=ERROR GLOO_SOCKET_IFNAME=eth0 \
             python3 {DIRECTORY}/all_reduce.py {rank} {}:{PORT} {TENSOR_BYTES} {ROUNDS}",
            sites.host()
        )
    };
    let _server = sites.serve(&format!("{} >/dev/null", rank(0)));
    Ok(sites.run_client(&rank(1))?.trim().parse()?)
}

fn download(sites: &Sites) -> Result<f64> {
    let server = format!("python3 -m http.server -d {DIRECTORY} {PORT} >/dev/null 2>&1");
    let _server = sites.serve(&server);
    let client = format!(
        "curl -fsS -o /dev/null -w '%{{time_total}}' http://{}:{PORT}/file",
        sites.host()
    );
    let times = (0..ROUNDS).map(|_| Ok(sites.run_client(&client)?.parse()?));
    let mut times = times.collect::<Result<Vec<f64>>>()?;
    times.sort_by(f64::total_cmp);
    Ok(times[ROUNDS / 2])
}

pub fn measure(options: &Options, long: &LongOptions) -> Result<()> {
    fs::create_dir_all(DIRECTORY)?;
    fs::write(
        format!("{DIRECTORY}/all_reduce.py"),
        include_str!("all_reduce.py"),
    )?;
    fs::write(format!("{DIRECTORY}/file"), vec![1; FILE_BYTES])?;
    heading(
        &format!(
            "{} Mb/s, {} ms, MTU {MTU}, {} paths within {} µs of each other.",
            long.mbps, long.rtt_ms, long.paths, long.spread_us
        ),
        &["program", "loss", "BBR", "shim", "speed over BBR's"],
    );
    for &program in &long.programs {
        for &percent in &long.losses {
            let link = Link::Long(Conditions {
                bits_per_second: u64::from(long.mbps) * 1_000_000,
                rtt: Duration::from_millis(long.rtt_ms.into()),
                loss: percent / 100.0,
                paths: long.paths.into(),
                spread: Duration::from_micros(long.spread_us.into()),
            });
            let all = Runs::take(&[Carrier::Tcp, Carrier::Shim], options, |carrier| {
                let sites = Sites::new(carrier, link, MTU, options)?;
                Ok([program.milliseconds(&sites, options)?])
            })?;
            let (bbr, shim) = (&all[0].1, &all[1].1);
            println!(
                "| {} | {percent}% | {} | {} | {:.2} |",
                program.title(),
                bbr.spread(0),
                shim.spread(0),
                bbr.median()[0] / shim.median()[0]
            );
        }
    }
    Ok(())
}
