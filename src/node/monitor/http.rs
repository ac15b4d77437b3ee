//! Serves `/metrics` and `/health`. Shards only count; this thread asks them when it is asked itself.

use std::collections::BTreeMap;
use std::io;
use std::net::TcpListener;
use std::time::{Duration, Instant};

use super::metrics::render;
use super::status::{health_problem, node_status};
use crate::net::{Event, Io, Token, listen};
use crate::node::descriptors::max_metrics_connections;
use crate::node::error::NodeError;
use crate::node::state::NodeState;
use crate::node::view::{SharedView, View};
use crate::util::locked;

const MAX_REQUEST_BYTES: usize = 8 << 10;
const TIMEOUT: Duration = Duration::from_secs(5);

pub(in crate::node) fn bind(node: &NodeState) -> Result<Option<TcpListener>, NodeError> {
    let Some(address) = &node.me.metrics else { return Ok(None) };
    listen::check_exposure(&node.file, address, node.file.tls.is_some(), "tls_directory")
        .map_err(NodeError::Usage)?;
    listen::for_key("metrics", address).map(Some).map_err(NodeError::Failed)
}

pub(in crate::node) fn serve(
    node: &NodeState,
    view: &SharedView,
    listener: TcpListener,
) -> io::Result<()> {
    let mut reactor = Io::Epoll.reactor(node.life.waker()?)?;
    reactor.listen(listener)?;
    // For each connection, when it came, and its request until that is answered.
    let mut open: BTreeMap<Token, (Instant, Option<Vec<u8>>)> = BTreeMap::new();
    while !node.life.is_over() {
        reactor.wait(if open.is_empty() {
            Duration::from_secs(3600)
        } else {
            Duration::from_millis(20)
        })?;
        let (mut accepted, mut ended) = (Vec::new(), Vec::new());
        reactor.drain(&mut |event| match event {
            Event::Accepted(stream) => accepted.push(stream),
            Event::Received(token, []) => ended.push(token),
            Event::Received(token, bytes) => {
                if let Some((_, Some(request))) = open.get_mut(&token) {
                    request.extend(bytes.iter().take(MAX_REQUEST_BYTES - request.len()));
                }
            }
            Event::Closed(token, _) => drop(open.remove(&token)),
        });
        for stream in accepted.into_iter().rev().take(max_metrics_connections()) {
            let Ok(token) = reactor.attach(stream.into()) else { continue };
            // Some clients stop sending as soon as their request is out.
            reactor.allow_half_close(token);
            open.insert(token, (Instant::now(), Some(Vec::new())));
        }
        // Idle connections must not keep a health check out, so the oldest make room.
        let mut arrivals: Vec<Instant> = open.values().map(|(since, _)| *since).collect();
        arrivals.sort_unstable();
        let last_evicted = arrivals.iter().rev().nth(max_metrics_connections()).copied();
        for (&token, (since, request)) in &mut open {
            let is_whole = |request: &mut Vec<u8>| {
                request.len() == MAX_REQUEST_BYTES
                    || request.ends_with(b"\n\r\n")
                    || request.ends_with(b"\n\n")
            };
            if let Some(request) = request.take_if(is_whole) {
                reactor.queue(token).push(respond(node, &view.get(), &request).as_bytes());
            } else if since.elapsed() > TIMEOUT
                || Some(*since) <= last_evicted
                || (request.is_some() && ended.contains(&token))
                || (request.is_none() && reactor.queue(token).is_empty())
            {
                reactor.close(token);
            }
        }
    }
    Ok(())
}

fn respond(node: &NodeState, view: &View, request: &[u8]) -> String {
    let mut words = request.split(|byte| b" ?\r\n".contains(byte));
    let examine = || {
        let status = node_status(node, view);
        (health_problem(&status, &view.cluster.membership), status)
    };
    let (code, body) = match (words.next(), words.next()) {
        (Some(b"GET"), Some(b"/metrics")) => {
            let (problem, mut status) = examine();
            // A shard that is slow to answer counts as it last was, so that no counter falls.
            let shards = view.current().into_iter().flat_map(|epoch| &epoch.shards);
            status.shards = shards.map(|shard| locked(&shard.status).clone()).collect();
            ("200 OK", render(&status, problem.is_none(), view.cluster.epoch.number))
        }
        (Some(b"GET"), Some(b"/health")) => match examine().0 {
            None => ("200 OK", "ok\n".to_owned()),
            Some(problem) => ("503 Service Unavailable", format!("{problem}\n")),
        },
        _ => ("404 Not Found", "there are GET /metrics and GET /health\n".to_owned()),
    };
    let kind = "text/plain; version=0.0.4; charset=utf-8";
    format!(
        "HTTP/1.1 {code}\r\nContent-Type: {kind}\r\nContent-Length: {}\r\nConnection: close\r\n\r\n{body}",
        body.len()
    )
}
