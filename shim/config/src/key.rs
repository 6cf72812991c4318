//! The key file: 64 hexadecimal digits, and any `#` comments.

use std::fmt;
use std::fs::{self, OpenOptions};
use std::io::{self, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;

/// A pre-shared key. `Debug` does not show it.
#[derive(Clone, PartialEq, Eq, Hash)]
pub struct Key(pub [u8; 32]);

impl Key {
    /// Draws a key from the operating system's generator.
    pub fn generate() -> io::Result<Self> {
        let mut bytes = [0; 32];
        getrandom::fill(&mut bytes).map_err(|error| io::Error::other(error.to_string()))?;
        Ok(Self(bytes))
    }

    /// Reads a key file. An error names the file and never quotes it.
    pub fn read(path: &Path) -> io::Result<Self> {
        crate::text::read(path)
            .and_then(|text| Self::parse(&text))
            .map_err(|error| about(path, &error))
    }

    /// Writes a new key file that only its owner can read. It never overwrites.
    pub fn write(&self, path: &Path) -> io::Result<()> {
        let mut file = OpenOptions::new()
            .write(true)
            .create_new(true)
            .mode(0o600)
            .open(path)
            .map_err(|error| about(path, &error))?;
        let written = writeln!(file, "{}", self.to_hex()).and_then(|()| file.sync_all());
        written.map_err(|error| {
            let _ = fs::remove_file(path);
            about(path, &error)
        })
    }

    /// The key as a key file holds it.
    pub fn to_hex(&self) -> String {
        hex::encode(self.0)
    }

    fn parse(text: &str) -> io::Result<Self> {
        let digits: String = text
            .lines()
            .filter_map(|line| line.split('#').next())
            .flat_map(str::split_whitespace)
            .collect();
        let mut bytes = [0; 32];
        hex::decode_to_slice(digits, &mut bytes).map_err(|_| {
            let why = "it must hold 64 hexadecimal digits; make one with `uno keygen`";
            io::Error::new(io::ErrorKind::InvalidData, why)
        })?;
        Ok(Self(bytes))
    }
}

impl fmt::Debug for Key {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Key(..)")
    }
}

fn about(path: &Path, error: &io::Error) -> io::Error {
    let message = format!("key file {}: {error}", path.display());
    io::Error::new(error.kind(), message)
}
