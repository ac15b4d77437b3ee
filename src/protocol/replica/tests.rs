//! The head rule, on the paper's figures and against the paper's own rule on random graphs.

use std::collections::BTreeSet;

use bpaxos_wire::U64;
use bpaxos_wire::ids::Role;
use bpaxos_wire::request::Value;
use zerocopy::IntoBytes;

use super::graph::Graph;
use crate::protocol::{Config, Outbox};

type Id = (usize, u64);

fn graph(columns: usize) -> Graph {
    let mut nodes = vec![Role::ALL[1..].to_vec(); columns.max(3)];
    nodes[..columns].iter_mut().for_each(|roles| roles.push(Role::Leader));
    Graph::new(&Config::for_tests(1, &nodes, false))
}

/// Adds a chosen vertex as a replica does, and returns what can run then, in order.
fn choose(graph: &mut Graph, (column, index): Id, vector: &[u64]) -> Vec<Id> {
    let vector: Vec<U64> = vector.iter().map(|&count| count.into()).collect();
    let mut order = Vec::new();
    if graph.pass_through(column, index, &Value::read(vector.as_bytes(), vector.len())) {
        order.push((column, index));
    } else {
        graph.insert(column, index, vector.as_bytes(), None);
    }
    while let Some((column, _)) = graph.next(&mut Outbox::default()) {
        order.push((column, graph.executed()[column] - 1));
    }
    order
}

#[test]
fn paper_execution_figure_waits_for_the_unchosen_dependency() {
    let (graph, [v0, v1, v2]) = (&mut graph(3), [(0, 0), (1, 0), (2, 0)]);
    assert_eq!(choose(graph, v0, &[0, 0, 0]), [v0], "a <- 0");
    assert_eq!(choose(graph, v2, &[1, 1, 0]), [], "a <- b");
    assert_eq!(choose(graph, v1, &[0, 0, 0]), [v1, v2], "b <- 0");
}

#[test]
fn paper_cycle_figure_runs_in_one_order_however_it_arrives() {
    let [x, y, z] = [((0, 0), [0, 0, 0]), ((1, 0), [1, 0, 1]), ((2, 0), [0, 1, 0])];
    for [second, third] in [[y, z], [z, y]] {
        let graph = &mut graph(3);
        assert_eq!(choose(graph, x.0, &x.1), [x.0]);
        assert_eq!(choose(graph, second.0, &second.1), []);
        assert_eq!(choose(graph, third.0, &third.1), [y.0, z.0]);
    }
}

#[test]
fn a_component_that_never_closes_does_not_stall() {
    // Each vertex depends on the next one of the other column, so all form one growing component.
    let graph = &mut graph(2);
    for index in 0..100 {
        choose(graph, (0, index), &[index, index + 2]);
        choose(graph, (1, index), &[index + 2, index]);
        assert!(graph.executed().iter().all(|&count| count >= index), "{:?}", graph.executed());
    }
}

#[test]
fn a_vector_out_of_range_is_never_asked_to_be_settled_as_it_stands() {
    let graph = &mut graph(2);
    choose(graph, (0, 0), &[0, u64::MAX]);
    assert_eq!(graph.wanted(1), bpaxos_wire::limits::MAX_COUNTER);
}

/// The paper's rule: whole components, each after all that it reaches. Returns what each reaches.
fn plain_executor(vertices: &[(Id, Vec<u64>)]) -> (Vec<Id>, Vec<BTreeSet<usize>>) {
    let covered = |vector: &[u64]| -> Vec<usize> {
        (0..vertices.len())
            .filter(|&other| vertices[other].0.1 < vector[vertices[other].0.0])
            .collect()
    };
    let reach_of = |start: usize| {
        let (mut reached, mut stack) = (BTreeSet::from([start]), vec![start]);
        while let Some(at) = stack.pop() {
            stack.extend(covered(&vertices[at].1).into_iter().filter(|&next| reached.insert(next)));
        }
        reached
    };
    let reach: Vec<BTreeSet<usize>> = (0..vertices.len()).map(reach_of).collect();
    // A component reaches more than any that it depends on, and its members all reach the same.
    let mut order: Vec<usize> = (0..vertices.len()).collect();
    order.sort_by_key(|&at| (reach[at].len(), &reach[at], vertices[at].0));
    (order.into_iter().map(|at| vertices[at].0).collect(), reach)
}

#[test]
fn the_head_rule_orders_conflicts_as_whole_components_do() {
    let (mut across, mut within) = (0, 0);
    for seed in 0..1000 {
        let mut random = fastrand::Rng::with_seed(seed);
        let (columns, key_count) = (random.usize(2..6), random.u8(1..12));
        let (mut vertices, mut keys) = (Vec::<(Id, Vec<u64>)>::new(), Vec::new());
        let mut next = vec![0; columns];
        for at in 0..random.usize(2..30) {
            let (column, key) = (random.usize(..columns), random.u8(..key_count));
            let mut vector = vec![0; columns];
            vector[column] = next[column];
            // Each conflict gets an edge. Between vertices close in time it can go either way.
            for other in (0..at).filter(|&other| keys[other] == key) {
                let ((other_column, other_index), other_vector) = &mut vertices[other];
                let directions =
                    if at - other < 4 && *other_column != column { random.u8(1..4) } else { 1 };
                if directions & 1 != 0 {
                    vector[*other_column] = vector[*other_column].max(*other_index + 1);
                }
                if directions & 2 != 0 {
                    other_vector[column] = next[column] + 1;
                }
            }
            vertices.push(((column, next[column]), vector));
            keys.push(key);
            next[column] += 1;
        }
        let (plain, reach) = plain_executor(&vertices);
        let arrive_at_random = |_| {
            let (mut graph, mut order) = (graph(columns), Vec::new());
            // Vertices far ahead may be dropped and fetched again, so they come until all have run.
            while order.len() < vertices.len() {
                let (id, vector) = &vertices[random.usize(..vertices.len())];
                order.extend(choose(&mut graph, *id, vector));
            }
            order
        };
        let orders: Vec<Vec<Id>> = (0..3).map(arrive_at_random).collect();
        for (one, other) in
            (0..vertices.len()).flat_map(|one| (0..one).map(move |other| (one, other)))
        {
            let position = |order: &[Id], at: usize| {
                order.iter().position(|id| *id == vertices[at].0).unwrap()
            };
            let is_before = |order: &[Id]| position(order, one) < position(order, other);
            if keys[one] == keys[other] {
                let is_one_component = reach[one] == reach[other];
                let expected = is_before(if is_one_component { &orders[0] } else { &plain });
                assert!(orders.iter().all(|order| is_before(order) == expected), "seed {seed}");
                *(if is_one_component { &mut within } else { &mut across }) += 1;
            }
        }
    }
    assert!(
        across > 1000 && within > 1000,
        "{across} conflicts across components, {within} within"
    );
}
