//! Running `uno`, and reading what it did.

use serde_json::Value;
use uno_qemu_tests::{sh, try_sh};

/// Runs the command after it without privileges.
pub const AS_NOBODY: &str = "setpriv --reuid 65534 --regid 65534 --clear-groups";

/// The one JSON document that a script prints.
#[track_caller]
pub fn json(script: &str) -> Value {
    let text = sh(script);
    serde_json::from_str(&text).unwrap_or_else(|error| panic!("`{script}`: {error} in {text}"))
}

#[track_caller]
pub fn number(value: &Value) -> u64 {
    value
        .as_u64()
        .unwrap_or_else(|| panic!("{value} is not a whole number"))
}

/// Checks that `object` has each field of `expected`.
#[track_caller]
pub fn assert_has(object: &Value, expected: Value) {
    for (name, value) in expected.as_object().unwrap() {
        assert_eq!(&object[name], value, "{name} in {object}");
    }
}

/// Checks that a command fails, with one line that names `cause`.
#[track_caller]
pub fn assert_refused(command: &str, cause: &str) {
    let output = try_sh(command);
    assert!(
        matches!(output.status, 1 | 2)
            && output.stdout.is_empty()
            && output.stderr.lines().count() == 1
            && output.stderr.contains(cause),
        "`{command}` should name {cause:?}: {output:?}"
    );
}

/// A file under `/proc` or `/sys`, with one space between its fields.
#[track_caller]
pub fn setting(path: &str) -> String {
    let text = std::fs::read_to_string(path).unwrap();
    text.split_whitespace().collect::<Vec<_>>().join(" ")
}

pub fn is_loaded(module: &str) -> bool {
    std::path::Path::new("/sys/module").join(module).exists()
}
