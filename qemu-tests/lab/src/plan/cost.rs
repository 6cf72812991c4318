//! Has a job count instructions, on the engine whose clock ticks once for each.

use super::steps;
use crate::job::{Action, Job, Step};

/// Times `tcp_ack`, which makes every call to the algorithm that an acknowledgement causes.
/// A pair of probes on a trivial system call shows what the probes themselves cost.
const ARM: &str = r"
mountpoint -q /sys/kernel/tracing || mount -t tracefs none /sys/kernel/tracing
cd /sys/kernel/tracing
echo x86-tsc >trace_clock
echo 65536 >buffer_size_kb
printf '%s\n' 'p:lab/ack tcp_ack port=+14(%di):u16' 'r:lab/done tcp_ack' \
    'p:lab/idle __x64_sys_umask port=+14(%di):u16' 'r:lab/done __x64_sys_umask' >kprobe_events
echo 1 >events/lab/enable
for _ in 1 2 3 4 5 6 7 8; do umask 022; done
";

/// Prints the instructions that senders spent there. `$1` is their lowest port.
const TOTAL: &str = r#"
cd /sys/kernel/tracing
echo 0 >events/lab/enable
awk -v first="$1" '
    { for (i = 2; i < NF && $i !~ /^(ack|idle|done):$/; i++); now = $(i - 1) + 0 }
    $i == "done:" && kind == "idle:" && (!probes || now - start < probes) { probes = now - start }
    $i == "done:" && kind == "ack:" && port >= first { total += now - start - probes }
    { kind = $i; start = now; port = substr($NF, 6) + 0 }
    END { printf "%.0f", total }' trace
: >kprobe_events
: >trace
"#;

fn shell(script: &str, first_port: u16, keep: Option<&str>) -> Step {
    let words = ["sh", "-es", &first_port.to_string()]
        .map(String::from)
        .to_vec();
    Step {
        node: None,
        action: Action::Run(words, script.into()),
        keep: keep.map(String::from),
    }
}

/// Has a job count what its senders spend on acknowledgements. Their ports start at `first_port`.
pub fn time_acks(job: &mut Job, first_port: u16) {
    job.setup.push(shell(ARM, first_port, None));
    job.finish
        .insert(0, shell(TOTAL, first_port, Some("ack-instructions")));
}

/// Has a job count all that the guest does while the traffic runs.
pub fn time_guest(job: &mut Job) {
    job.probe = None;
    job.setup.push(steps::read(None, "/proc/uptime", "uptime"));
    job.finish
        .insert(0, steps::read(None, "/proc/uptime", "uptime"));
}
