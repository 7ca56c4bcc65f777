//! The protocol under faults, in virtual time. One binary, since each takes long to link.

mod blind;
mod byzantine;
mod dod;
mod early_proposals;
mod fault_table;
mod grants;
mod model;
mod opt_outs;
mod planted;
mod planted_rules;
mod rejoining;
mod secrecy;
mod seeds;
mod shoal;

use std::time::Duration;

use mrv_config::{Stakes, ValidatorIndex};
use mrv_primary::{Action, Effects, Event, Primary};
use mrv_simulator::chaos::Plan;
use mrv_simulator::{Load, Message, Model, Observer, Process, Scenario};
use mrv_types::Instant;

fn ms(milliseconds: u64) -> Duration {
    Duration::from_millis(milliseconds)
}

fn at_ms(milliseconds: u64) -> Instant {
    Instant::default() + ms(milliseconds)
}

/// Four validators 10 ms apart, with a round every 200 ms and a light load from the start.
fn four_validators(load_ms: u64) -> Plan {
    let load = Load {
        start: Instant::default(),
        ..Load::new(400, ms(load_ms))
    };
    let scenario = Scenario::new(Stakes::new(vec![1; 4]).unwrap(), load, 1);
    Plan::new(Scenario {
        model: Model::one_site(ms(10)),
        ..scenario
    })
}

/// About 150 rounds a second.
fn fast_rounds(load_ms: u64) -> Plan {
    let mut plan = four_validators(load_ms);
    plan.scenario.model = Model {
        flush: ms(0),
        ..Model::one_site(ms(2))
    };
    plan.scenario.settings.max_header_delay = 1;
    plan
}

/// Every event of every primary, and every message that arrived.
#[derive(Default)]
struct Log {
    events: Vec<(ValidatorIndex, Event)>,
    arrivals: Vec<(Process, Process, Message)>,
}

impl Log {
    fn events_of(&self, validator: ValidatorIndex) -> impl Iterator<Item = &Event> {
        self.events
            .iter()
            .filter(move |(at, _)| *at == validator)
            .map(|(_, event)| event)
    }

    fn messages(&self, sender: Process, receiver: Process) -> impl Iterator<Item = &Message> {
        let sent = self
            .arrivals
            .iter()
            .filter(move |(from, to, _)| (*from, *to) == (sender, receiver));
        sent.map(|(.., message)| message)
    }
}

impl Observer for Log {
    fn on_arrival(&mut self, from: Process, to: Process, message: &Message, _: Instant) {
        self.arrivals.push((from, to, message.clone()));
    }

    fn on_primary_turn(
        &mut self,
        validator: ValidatorIndex,
        _: &Primary,
        effects: &Effects,
        _: Instant,
    ) {
        for action in &effects.actions {
            if let Action::Report(event) = action {
                self.events.push((validator, event.clone()));
            }
        }
    }
}
