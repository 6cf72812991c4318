//! What an operator sees of it.

use crate::path::{Path, in_virtual_time};
use std::fs;
use uno_qemu_tests::guest;

#[test]
fn ss_shows_the_algorithm_and_its_marks() {
    // A slow guest's delays would lengthen the average.
    in_virtual_time(|| {
        let path = Path::new();
        path.mark(1, 2);
        let flow = path.flow();
        flow.carry(300_000);
        let shown = flow.ss();
        assert!(
            shown.contains(" uno ") && shown.contains("pacing_rate"),
            "{shown}"
        );
        let alpha = shown.split_once("alpha:").unwrap().1.split(',').next();
        let alpha: u32 = alpha.unwrap().parse().unwrap();
        assert!((400..620).contains(&alpha), "half of 1024 in {shown}");
    });
}

#[test]
#[should_panic(expected = "the kernel warned")]
fn a_kernel_warning_fails_a_test() {
    guest::test(|| fs::write("/dev/kmsg", "<4>WARNING: provoked by a test\n").unwrap());
}
