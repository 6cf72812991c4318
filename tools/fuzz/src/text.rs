//! Key files with several keys, and config lines that were pasted from a web page.

use crate::{Input, damage};
use arbitrary::Result;
use std::{env, fs, process};
use uno_config::{Key, Settings};

/// Ordinary, no-break, narrow and ideographic spaces, and invisible characters beside one.
const SPACES: [&str; 6] = [
    " ",
    "\u{a0}",
    "\u{202f}",
    "\u{3000}",
    " \u{200b}",
    "\u{feff} ",
];
const QUOTES: [[&str; 2]; 5] = [["\"", "\""], ["“", "”"], ["‘", "’"], ["„", "“"], ["«", "»"]];
/// In these, `~` stands for a space, and `<` and `>` for the quotes.
const LINES: [&str; 5] = [
    "peers~=~[<10.2.0.0/16>,~<fd00::/8>]",
    "~line_rate~=~<10gbit>~#~it’s~<fast>",
    "subflows~=~4~",
    "keep_alive=<5s>",
    "parity_shards~=~<auto>",
];

/// Whether the input made a valid key file.
pub fn run(input: &mut Input) -> Result<bool> {
    check_pasted_line(input)?;
    let (mut keys, mut text) = (Vec::new(), String::new());
    for _ in 0..input.int_in_range(1..=4)? {
        let key = Key([input.arbitrary()?; 32]);
        let mut digits = key.to_hex();
        digits.insert_str(input.int_in_range(0..=64)?, input.choose(&SPACES)?);
        text += &digits;
        text += input.choose(&["\n", "\r\n", " ", " # 00\n"])?;
        keys.push(key);
    }
    let mut bytes = text.clone().into_bytes();
    damage(input, &mut bytes, 400)?;
    let path = env::temp_dir().join(format!("uno-fuzz-keys-{}", process::id()));
    fs::write(&path, &bytes).unwrap();
    let read = Key::read_all(&path);
    fs::remove_file(path).unwrap();
    if bytes == text.as_bytes() {
        assert_eq!(read.as_ref().unwrap(), &keys);
    }
    Ok(read.inspect(|keys| assert!(!keys.is_empty())).is_ok())
}

/// A pasted line means what the clean one does, and damage to it gives an error of one line.
fn check_pasted_line(input: &mut Input) -> Result<()> {
    let (mut clean, mut pasted, mut quotes) = (String::new(), String::new(), &QUOTES[0]);
    let line = *input.choose(&LINES)?;
    for (index, c) in line.char_indices() {
        let same = &line[index..][..c.len_utf8()];
        let (plain, odd) = match c {
            '~' => (" ", *input.choose(&SPACES)?),
            '<' => {
                quotes = input.choose(&QUOTES)?;
                ("\"", quotes[0])
            }
            '>' => ("\"", quotes[1]),
            _ => (same, same),
        };
        clean += plain;
        pasted += odd;
    }
    let parse = |bytes: &[u8]| Settings::parse("uno.toml".as_ref(), bytes);
    assert_eq!(
        parse(pasted.as_bytes()).unwrap(),
        parse(clean.as_bytes()).unwrap()
    );
    let mut bytes = pasted.into_bytes();
    damage(input, &mut bytes, 100)?;
    if let Err(error) = parse(&bytes) {
        assert_eq!(error.to_string().lines().count(), 1, "{error}");
    }
    Ok(())
}
