//! What a measured run reports, against what can be worked out by hand.

use mrv_config::Stakes;
use mrv_executor::trace;
use mrv_simulator::{Load, Meter, Model, Recording, Scenario, Simulation, Stages};

use crate::ms;

fn scenario(rate: u64, seed: u64) -> Scenario {
    Scenario::new(
        Stakes::new(vec![1; 4]).unwrap(),
        Load::new(rate, ms(10_000)),
        seed,
    )
}

fn run(scenario: &Scenario) -> Simulation<(Meter, Recording)> {
    let observers = (Meter::new(scenario.live()), Recording::new(scenario.live()));
    let mut simulation = Simulation::new(scenario.clone(), observers);
    simulation
        .run_until(scenario.load.end() + ms(15_000))
        .unwrap();
    simulation
}

#[test]
fn stages_add_up_to_the_latency_and_a_quorum_takes_a_round_trip() {
    assert_eq!(opening_stage_ms(false), 0.0);
    assert!((45.0..65.0).contains(&opening_stage_ms(true)));
}

fn opening_stage_ms(blind_batches: bool) -> f64 {
    let mut scenario = scenario(1001, 1);
    scenario.model = Model::one_site(ms(50));
    scenario.settings.blind_batches = blind_batches;
    let simulation = run(&scenario);
    let meter = &simulation.observer.0;
    assert_eq!(
        (simulation.sent(), meter.output(), meter.duplicated),
        (10_010, 10_010, 0)
    );
    let Stages {
        batching,
        dissemination,
        header,
        certification,
        commit,
        ordering,
        opening,
    } = meter.stages();
    let total = batching + dissemination + header + certification + commit + ordering + opening;
    assert!((total - meter.mean_latency_ms()).abs() < 0.01);
    assert!(
        [dissemination, certification]
            .iter()
            .all(|stage| (100.0..110.0).contains(stage))
    );
    opening
}

#[test]
fn the_seed_decides_the_run() {
    let finished = |seed| run(&scenario(1000, seed)).observer.0.finished;
    assert_eq!(finished(1), finished(1));
    assert_ne!(finished(1), finished(2));
}

#[test]
fn a_slow_link_or_disk_slows_the_clients_and_loses_nothing() {
    // A host sends three copies of its own quarter, and a quorum needs two of them. It stores all.
    let narrow = Model {
        bandwidth_bytes_per_s: 25_000_000,
        ..Model::five_regions()
    };
    let slow_disk = Model {
        disk_bytes_per_s: 25_000_000,
        ..Model::five_regions()
    };
    for (model, most) in [(narrow, 100_000), (slow_disk, 50_000)] {
        let simulation = run(&Scenario {
            model,
            ..scenario(400_000, 1)
        });
        let buffered = 4 * (16 + 5) * 2_000;
        assert!(
            (most * 10 / 2..most * 10 + buffered).contains(&simulation.sent()),
            "{}",
            simulation.sent()
        );
        assert_eq!(simulation.observer.0.output(), simulation.sent());
    }
}

/// Such a disk makes for long turns, each of which stores far more than an idle one may open.
#[test]
fn blind_batches_are_opened_as_fast_as_a_full_disk_queue_stores_them() {
    let [plain, blind] = [false, true].map(|blind_batches| {
        let stakes = Stakes::new(vec![1; 10]).unwrap();
        let mut scenario = Scenario::new(stakes, Load::new(400_000, ms(15_000)), 1);
        scenario.model.disk_bytes_per_s = 140_000_000;
        scenario.settings.blind_batches = blind_batches;
        let mut simulation = Simulation::new(scenario.clone(), Meter::new(scenario.live()));
        simulation.run_until(scenario.load.end()).unwrap();
        simulation.observer.output()
    });
    assert!(
        plain > 1_000_000 && blind > plain * 3 / 4,
        "{plain} {blind}"
    );
}

#[test]
fn the_trace_gives_the_order_of_the_output() {
    let scenario = scenario(1000, 1);
    let (recording, mut file) = (run(&scenario).observer.1, Vec::new());
    recording.write_trace(&scenario, &mut file).unwrap();
    let reader = trace::Reader::new(&file[..]).unwrap();
    let mut engine = reader.header().engine().unwrap();
    let released = reader.flat_map(|commit| engine.commit(&commit.unwrap()).unwrap().released);
    let order: Vec<_> = released
        .map(|next| (next.vertex.round, next.vertex.creator))
        .collect();
    let output: Vec<_> = recording
        .output
        .iter()
        .map(|(slot, _)| (slot.round, slot.creator))
        .collect();
    assert!(order.len() > 100 && output.starts_with(&order));
    let (slot, _) = recording.output[20];
    assert!((0..4).all(|validator| recording.headers[&slot][&validator]
        < recording.certificates[&slot][&validator]));
}
