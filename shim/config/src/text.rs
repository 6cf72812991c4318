//! Small text files, however an editor saved them.

use std::fs::{self, File};
use std::io::{self, Read};
use std::os::unix::fs::FileTypeExt;
use std::path::Path;

/// Room for tens of thousands of prefixes; anything longer is another file.
const MAX_BYTES: u64 = 1 << 20;

/// Reads and [`decode`]s a file.
pub(crate) fn read(path: &Path) -> io::Result<String> {
    // Opening a pipe or reading a terminal would hang the host program.
    let kind = fs::metadata(path)?.file_type();
    if kind.is_char_device() && path == Path::new("/dev/null") {
        return Ok(String::new());
    }
    if !kind.is_file() {
        return Err(io::Error::other("not a regular file"));
    }
    let mut bytes = Vec::new();
    let length = File::open(path)?
        .take(MAX_BYTES + 1)
        .read_to_end(&mut bytes)?;
    if length as u64 > MAX_BYTES {
        return Err(io::Error::other("larger than 1MiB"));
    }
    Ok(decode(&bytes))
}

/// Decodes UTF-8 or UTF-16 and ends every line with `\n` alone.
///
/// Bytes of a legacy code page become U+FFFD, which is harmless in a comment
/// and refused in any value.
pub(crate) fn decode(bytes: &[u8]) -> String {
    let utf16 = |unit: fn([u8; 2]) -> u16| {
        let units: Vec<u16> = bytes.as_chunks().0.iter().copied().map(unit).collect();
        String::from_utf16_lossy(&units)
    };
    let text = match bytes {
        [0xff, 0xfe, ..] | [1..=127, 0, ..] => utf16(u16::from_le_bytes),
        [0xfe, 0xff, ..] | [0, 1..=127, ..] => utf16(u16::from_be_bytes),
        _ => String::from_utf8_lossy(bytes).into_owned(),
    };
    text.trim_start_matches('\u{feff}')
        .replace("\r\n", "\n")
        .replace('\r', "\n")
}
