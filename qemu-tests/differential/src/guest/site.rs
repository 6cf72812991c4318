//! One host of a run: a network namespace with a TUN device, and a control group for its programs.

use super::sys;
use crate::case::{Case, Obstacle, Role, Shim};
use crate::path::{FIRST_ADDRESS, address, prefix};
use anyhow::{Context, Result, ensure};
use std::fs::{self, File};
use std::io::{PipeWriter, Write};
use std::os::unix::process::CommandExt;
use std::path::PathBuf;
use std::process::{Child, Command, Stdio};
use std::time::Duration;
use std::{env, thread};

/// Where the guest has the shim that is tested, with `bin` and `lib` below it.
pub const PREFIX: &str = "/opt/shim";
const KEY_FILE: &str = "/tmp/key";
const GROUPS: &str = "/tmp/groups";
/// Programs are not root, so that a relay cannot raise their limits.
const USER: u32 = 1000;
/// The send buffer under the handicap. It exceeds what any case writes to one connection.
const LARGE_BUFFER: u32 = 16 << 20;
/// Receive buffers for a window of 32 KiB or a little more.
const SMALL_BUFFERS: &str = "4096 65536 65536";

/// Prepares the guest, once.
pub fn prepare() -> Result<()> {
    fs::write(KEY_FILE, "5a".repeat(32))?;
    fs::create_dir(GROUPS)?;
    xtask::host::run(Command::new("busybox").args(["mount", "-t", "cgroup2", "none", GROUPS]))?;
    Ok(fs::write(
        format!("{GROUPS}/cgroup.subtree_control"),
        "+memory",
    )?)
}

/// Where the relay of a host logs, if `UNO_LOG` is set.
pub fn log_file(host: usize) -> String {
    format!("/tmp/relay-{host}.log")
}

pub struct Site<'a> {
    case: &'a Case,
    number: usize,
    namespace: File,
    pub tun: File,
    group: PathBuf,
    /// The last part of its present source address.
    source: u8,
    /// How many faults have taken its route away at present.
    cuts: u32,
    programs: Vec<((usize, Role), Child)>,
}

impl<'a> Site<'a> {
    pub fn new(case: &'a Case, number: usize) -> Result<Self> {
        sys::unshare_network()?;
        let group = PathBuf::from(format!("{GROUPS}/{number}"));
        fs::create_dir(&group)?;
        if let Some(mib) = case.hosts[number].memory_mib {
            fs::write(group.join("memory.max"), format!("{mib}M"))?;
            if case.handicap.has_least_windows {
                fs::write("/proc/sys/net/ipv4/tcp_rmem", SMALL_BUFFERS)?;
            }
        }
        if case.handicap.sends_eagerly {
            let sizes = format!("4096 {LARGE_BUFFER} {LARGE_BUFFER}");
            fs::write("/proc/sys/net/ipv4/tcp_wmem", sizes)?;
        }
        fs::write("/proc/sys/net/ipv6/conf/default/router_solicitations", "0")?;
        let site = Self {
            case,
            number,
            namespace: File::open("/proc/thread-self/ns/net")?,
            tun: sys::tun().context("cannot make a TUN device")?,
            group,
            source: FIRST_ADDRESS,
            cuts: 0,
            programs: Vec::new(),
        };
        // The device's queue is long because the path reads it only once the sender has yielded.
        let (mtu, address) = (case.network.mtu, site.address());
        let mut commands = format!(
            "link set lo up\nlink set tun0 mtu {mtu} txqueuelen 30000 up\n{address}{}",
            site.route()
        );
        if site.routes_only_tcp() {
            commands += "rule add ipproto 6 table 7\n";
        }
        site.ip(&commands)?;
        Ok(site)
    }

    fn routes_only_tcp(&self) -> bool {
        self.number == 0 && self.case.network.obstacle == Some(Obstacle::RoutesOnlyTcp)
    }

    fn own(&self, last: u8) -> String {
        address(self.case.network.is_ipv6, self.number, last).to_string()
    }

    /// The command that gives it its present source address, for use at once.
    fn address(&self) -> String {
        let flags = if self.case.network.is_ipv6 {
            "nodad"
        } else {
            ""
        };
        format!("address add {} dev tun0 {flags}\n", self.own(self.source))
    }

    /// The command that gives it the route which it should have now.
    fn route(&self) -> String {
        let peers = prefix(self.case.network.is_ipv6, 1 - self.number);
        let table = if self.routes_only_tcp() { "7" } else { "main" };
        let window = match self.case.handicap.sends_eagerly && self.case.can_be_carried() {
            true => "initcwnd 32",
            false => "",
        };
        match self.cuts {
            0 => format!(
                "route replace {peers} dev tun0 src {} table {table} {window}\n",
                self.own(self.source)
            ),
            _ => format!("route replace throw {peers} table {table}\n"),
        }
    }

    fn ip(&self, commands: &str) -> Result<()> {
        sys::enter_network(&self.namespace)?;
        let family = if self.case.network.is_ipv6 {
            "-6"
        } else {
            "-4"
        };
        let mut ip = Command::new("ip");
        let mut child = ip
            .args([family, "-batch", "-"])
            .stdin(Stdio::piped())
            .spawn()?;
        (child.stdin.take().context("no pipe")?).write_all(commands.as_bytes())?;
        ensure!(child.wait()?.success(), "ip has refused:\n{commands}");
        Ok(())
    }

    pub fn cut_route(&mut self) -> Result<()> {
        self.cuts += 1;
        self.ip(&self.route())
    }

    pub fn restore_route(&mut self) -> Result<()> {
        self.cuts -= 1;
        self.ip(&self.route())
    }

    pub fn renumber(&mut self, keeps_old: bool) -> Result<()> {
        let old = self.own(self.source);
        self.source += 1;
        let mut commands = self.address() + &self.route();
        if !keeps_old {
            let len = if self.case.network.is_ipv6 { 128 } else { 32 };
            commands += &format!("address del {old}/{len} dev tun0\n");
        }
        self.ip(&commands)
    }

    /// Starts a program, in a process group of its own.
    pub fn start(
        &mut self,
        service: usize,
        role: Role,
        is_shimmed: bool,
        notes: PipeWriter,
    ) -> Result<()> {
        let (host, program) = (self.case.hosts[self.number], env::current_exe()?);
        let mut command = Command::new(&program);
        match if is_shimmed { host.shim } else { Shim::Absent } {
            Shim::Absent => {}
            Shim::Preload => _ = command.env("LD_PRELOAD", format!("{PREFIX}/lib/libuno_shim.so")),
            Shim::Supervisor => {
                command = Command::new(format!("{PREFIX}/bin/uno"));
                command.args(["run", "--intercept", "seccomp"]).arg(program);
            }
        }
        command.env(
            "UNO_PEERS",
            prefix(self.case.network.is_ipv6, 1 - self.number),
        );
        command.envs(self.case.has_key.then_some(("UNO_KEY_FILE", KEY_FILE)));
        if env::var_os("UNO_LOG").is_some() {
            command.env("UNO_LOG_FILE", log_file(self.number));
        }
        command.args([
            "--program",
            &serde_json::to_string(&(self.case, service, role))?,
        ]);
        command
            .current_dir("/")
            .stdin(Stdio::null())
            .stdout(notes)
            .process_group(0);
        let members = File::create(self.group.join("cgroup.procs"))?;
        sys::confine(&mut command, &members, host.descriptors, USER);
        sys::enter_network(&self.namespace)?;
        self.programs.push(((service, role), command.spawn()?));
        Ok(())
    }

    pub fn kill(&self, service: usize, role: Role) {
        for (_, child) in (self.programs.iter()).filter(|(name, _)| *name == (service, role)) {
            sys::kill(-child.id().cast_signed());
        }
    }

    pub fn memory_kills(&self) -> Result<u64> {
        let events = fs::read_to_string(self.group.join("memory.events"))?;
        let kills = events
            .lines()
            .find_map(|line| line.strip_prefix("oom_kill "));
        Ok(kills
            .context("the control group counts no kills")?
            .parse()?)
    }

    /// Ends the programs and the shim's processes. The namespace goes with them.
    pub fn end(mut self) -> Result<()> {
        fs::write(self.group.join("cgroup.kill"), "1")?;
        for (_, child) in &mut self.programs {
            child.wait()?;
        }
        while fs::read_to_string(self.group.join("cgroup.events"))?.contains("populated 1") {
            thread::sleep(Duration::from_millis(10));
        }
        Ok(fs::remove_dir(&self.group)?)
    }
}
