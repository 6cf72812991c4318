//! The instruction counts in a record.

use crate::job::Record;

/// The instructions that the senders spent in `tcp_ack`.
pub fn ack_instructions(record: &Record) -> Option<f64> {
    record
        .outputs
        .iter()
        .find(|(label, _)| label == "ack-instructions")?
        .1
        .parse()
        .ok()
        .filter(|count| *count > 0.0)
}

/// The instructions of the whole guest, to the nearest ten million.
pub fn guest_instructions(record: &Record) -> Option<f64> {
    let mut busy_s = record
        .outputs
        .iter()
        .filter(|(label, _)| label == "uptime")
        .filter_map(|(_, text)| {
            let (up, idle) = text.trim().split_once(' ')?;
            Some(up.parse::<f64>().ok()? - idle.parse::<f64>().ok()?)
        });
    let before_s = busy_s.next()?;
    Some((busy_s.next()? - before_s) * 1e9)
}
