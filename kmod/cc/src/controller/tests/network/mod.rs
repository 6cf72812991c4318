// SPDX-License-Identifier: GPL-2.0-only OR MIT

//! The controller in a closed loop. The model is a hundred times faster than the lab, and less true.

mod model;
mod scenarios;
mod sender;

use super::RULE_OFF;
use scenarios::Figures;

fn play(scenario: fn(&mut Figures), off: &'static str) -> Figures {
    RULE_OFF.set(off);
    let mut figures = Figures {
        seed: 1,
        ..Figures::default()
    };
    scenario(&mut figures);
    figures
}

macro_rules! scenarios {
    ($($name:ident),* $(,)?) => {$(
        #[test]
        fn $name() {
            let figures = play(scenarios::$name, "");
            println!("{}:{}", stringify!($name), figures.text.replace("\n ", " |"));
            assert_eq!(figures.misses, 0);
        }
    )*};
}
scenarios!(
    incast,
    starts,
    mixes,
    fuller_link,
    join_and_leave,
    refill,
    no_ecn,
    beside_cubic,
    fan_in,
    slow_ports,
    unknown_line_rate,
    batched_acks,
    random_loss,
    policer,
    buffers,
    messages
);
