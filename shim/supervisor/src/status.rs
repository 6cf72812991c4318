//! What `/proc/PID/status` says about a thread.

/// The fields that the supervisor uses.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Status {
    /// The letter that `ps` shows.
    pub state: char,
    /// The ID of the thread's process.
    pub process: i32,
    /// The signals that are pending for the thread or its process, and that it does not block.
    pub deliverable_signals: u64,
    /// The effective capabilities.
    pub capabilities: u64,
}

impl Status {
    /// `None` if a field is missing or malformed.
    pub fn parse(bytes: &[u8]) -> Option<Self> {
        // A thread chooses its own name, which need not be UTF-8.
        let text = String::from_utf8_lossy(bytes);
        let field = |name: &str| {
            let mut lines = text.lines();
            lines.find_map(|line| Some(line.strip_prefix(name)?.strip_prefix(':')?.trim()))
        };
        let mask = |name| u64::from_str_radix(field(name)?, 16).ok();
        Some(Self {
            state: field("State")?.chars().next()?,
            process: field("Tgid")?.parse().ok()?,
            deliverable_signals: (mask("SigPnd")? | mask("ShdPnd")?) & !mask("SigBlk")?,
            capabilities: mask("CapEff")?,
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_thread_name_cannot_pass_for_a_field() {
        let text = b"Name:\tState:\tR\xff\nState:\tD (disk sleep)\nTgid:\t7\nSigPnd:\t0201\n\
            ShdPnd:\t0006\nSigBlk:\t0003\nCapEff:\t0400\n";
        let expected = Status {
            state: 'D',
            process: 7,
            deliverable_signals: 0x204,
            capabilities: 0x400,
        };
        assert_eq!(Status::parse(text), Some(expected));
        assert_eq!(Status::parse(&text[..40]), None);
    }

    #[test]
    fn this_kernel_reports_every_field() {
        let status = Status::parse(&std::fs::read("/proc/thread-self/status").unwrap()).unwrap();
        assert_eq!(status.state, 'R');
        assert_eq!(status.process as u32, std::process::id());
    }
}
