//! The first release's scenario files, read by today's lab.

use uno_lab::experiment::Experiment;
use uno_lab::plan::Plan;
use uno_lab::scenario::Source;
use xtask::{host, released};

#[test]
fn every_released_scenario_keeps_its_name_and_its_file_can_still_be_planned() {
    let directory = released::source().unwrap().join("qemu-tests/lab/scenarios");
    let files = host::files_below(&directory).unwrap();
    assert_eq!(files.len(), 32);
    for file in files {
        let experiment = Experiment::new(Source::find(file.to_str().unwrap()).unwrap());
        Source::find(&experiment.source.name()).unwrap();
        let cases = experiment.expand().unwrap();
        assert!(!cases.is_empty(), "{}", file.display());
        for (case, scenario) in cases {
            let algorithm = &scenario.algorithms[0];
            let plan = Plan::new(&experiment.source, &scenario, algorithm, 1, false);
            plan.unwrap_or_else(|error| panic!("{} {case}: {error:#}", file.display()));
        }
    }
}
