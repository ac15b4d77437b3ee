//! The experiments of the paper's evaluation, and what its authors measured.

use super::point::{Layout, Point, Shape};
use crate::cluster::Protocol;

const CLIENTS: [usize; 7] = [1, 10, 50, 100, 300, 600, 1200];
const CONFLICT_RATES: [f64; 3] = [0.0, 0.02, 0.1];

const CURVES: [&str; 2] = ["Latency and throughput, f=1", "Latency and throughput, f=2"];
const ABLATIONS: [(&str, usize); 2] = [("Ablation, 600 clients", 600), ("Ablation, one client", 1)];
const BATCHING: &str = "Batch sizes";

/// Every point of the paper, with the times, keys, pins and back end of `base`.
pub(crate) fn paper(base: &Point) -> Vec<Point> {
    let point = |experiment, protocol, faults, clients| {
        let shape = Shape { protocol, faults, leaders: Some(5 * faults), ..base.shape.clone() }
            .normalised();
        Point { experiment: Some(experiment), shape, clients, batch_size: 1, ..base.clone() }
    };
    let mut points = Vec::new();
    for (faults, experiment) in (1..).zip(CURVES) {
        for protocol in [Protocol::Multipaxos, Protocol::Epaxos, Protocol::Bpaxos] {
            let rates = if protocol == Protocol::Multipaxos {
                &CONFLICT_RATES[..1]
            } else {
                &CONFLICT_RATES
            };
            for &conflict_rate in rates {
                points.extend(CLIENTS.map(|clients| Point {
                    conflict_rate,
                    ..point(experiment, protocol, faults, clients)
                }));
            }
        }
    }
    for (experiment, clients) in ABLATIONS {
        for (layout, leaders) in [(Layout::Coupled, 3)]
            .into_iter()
            .chain((3..=7).map(|leaders| (Layout::Split, leaders)))
        {
            let mut point = point(experiment, Protocol::Bpaxos, 1, clients);
            (point.shape.layout, point.shape.leaders) = (layout, Some(leaders));
            points.push(point);
        }
    }
    for protocol in Protocol::ALL {
        points.extend(
            [1, 10, 100, 1000]
                .map(|batch_size| Point { batch_size, ..point(BATCHING, protocol, 1, 3200) }),
        );
    }
    points
}

/// One of the paper's figures.
pub(crate) struct Reference {
    pub protocol: Protocol,
    pub conflict_rate: f64,
    pub measure: Measure,
    pub figure: f64,
}

#[derive(Clone, Copy)]
pub(crate) enum Measure {
    /// Commands a second at the best count of clients.
    Peak,
    /// Milliseconds, with this many clients.
    Median(usize),
    /// Commands a second with this layout and count of leaders.
    Shaped(Layout, usize),
    /// Commands a second with batches of 1,000.
    Batched,
}

/// From Whittaker, Giridharan, Szekeres, Hellerstein and Stoica, "Bipartisan Paxos", and from their
/// result files: on m5.4xlarge, with a machine for each node.
pub(crate) fn references(experiment: &str) -> Vec<Reference> {
    use Protocol::*;
    let row = |protocol, measure, figures: &[f64]| -> Vec<Reference> {
        let reference =
            |(conflict_rate, &figure)| Reference { protocol, conflict_rate, measure, figure };
        CONFLICT_RATES.into_iter().zip(figures).map(reference).collect()
    };
    let rows = if experiment == CURVES[0] {
        vec![
            row(Multipaxos, Measure::Peak, &[29_208.0]),
            row(Epaxos, Measure::Peak, &[39_440.0, 35_051.0, 30_899.0]),
            row(Bpaxos, Measure::Peak, &[77_275.0, 75_992.0, 70_366.0]),
            row(Multipaxos, Measure::Median(1), &[0.24]),
            row(Epaxos, Measure::Median(1), &[0.25, 0.25, 0.25]),
            row(Bpaxos, Measure::Median(1), &[0.41, 0.41, 0.41]),
            row(Multipaxos, Measure::Median(10), &[0.52]),
            row(Epaxos, Measure::Median(10), &[0.56, 0.57, 0.58]),
            row(Bpaxos, Measure::Median(10), &[0.56, 0.56, 0.55]),
            row(Multipaxos, Measure::Median(50), &[2.49]),
            row(Epaxos, Measure::Median(50), &[1.83, 1.89, 1.87]),
            row(Bpaxos, Measure::Median(50), &[1.16, 1.17, 1.21]),
        ]
    } else if experiment == CURVES[1] {
        vec![
            row(Multipaxos, Measure::Peak, &[19_895.0]),
            row(Epaxos, Measure::Peak, &[25_542.0, 22_153.0, 17_228.0]),
            row(Bpaxos, Measure::Peak, &[67_217.0, 64_807.0, 60_251.0]),
        ]
    } else if experiment == ABLATIONS[0].0 {
        let split = (3..).zip([59_877.0, 71_900.0, 78_703.0, 71_239.0, 70_365.0]);
        let shapes =
            split.map(|(leaders, figure)| (Measure::Shaped(Layout::Split, leaders), figure));
        let shapes = [(Measure::Shaped(Layout::Coupled, 3), 19_403.0)].into_iter().chain(shapes);
        shapes.map(|(measure, figure)| row(Bpaxos, measure, &[figure])).collect()
    } else if experiment == BATCHING {
        vec![row(Bpaxos, Measure::Batched, &[500_000.0])]
    } else {
        Vec::new()
    };
    rows.into_iter().flatten().collect()
}
