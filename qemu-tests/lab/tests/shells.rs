//! The Rust-for-Linux shell and the C shell hold one logic, so they must behave alike.

use serde_json::Value;
use std::process::Command;

/// The figures of a small incast through a phantom port, on the newest kernel in one of its shells.
fn incast(kernel: Option<&str>) -> Value {
    let out = tempfile::tempdir().unwrap();
    let mut lab = Command::new(env!("CARGO_BIN_EXE_uno-lab"));
    lab.env_remove("UNO_KERNEL");
    lab.envs(kernel.map(|name| ("UNO_KERNEL", name)));
    lab.args(["small-fairness", "--json", "--fresh", "-a", "uno/phantom"]);
    for setting in [
        "flows.intra.stop=3s",
        "flows.inter.stop=3s",
        "targets=[]",
        r#"report=["jain", "utilisation", "marks_pct", "drops_pct"]"#,
    ] {
        lab.args(["-s", setting]);
    }
    let output = lab.arg("--out").arg(out.path()).output().unwrap();
    assert!(output.status.success(), "{output:?}");
    let mut results: Value = serde_json::from_slice(&output.stdout).unwrap();
    results["cases"][0]["rows"][0]["figures"].take()
}

#[test]
fn both_shells_give_the_same_incast_result() {
    let runs = [None, Some("c-shell")].map(|kernel| std::thread::spawn(move || incast(kernel)));
    let [rust, c] = runs.map(|run| run.join().unwrap());
    println!("Rust: {rust}\nC: {c}");
    // Marks are drawn at random, so no two runs are equal.
    for (name, least, tolerance) in [
        ("jain", 0.9, 0.04),
        ("utilisation", 0.8, 0.02),
        ("marks_pct", 5.0, 5.0),
        ("drops_pct", 0.0, 0.2),
    ] {
        let [rust, c] = [&rust, &c].map(|figures| figures[name]["mean"].as_f64().unwrap());
        assert!(
            rust.min(c) >= least && (rust - c).abs() <= tolerance,
            "{name}"
        );
    }
}
