//! Serves `/metrics` and `/health`. Shards only count; this thread asks them when it is asked itself.

use std::collections::BTreeMap;
use std::io;
use std::net::TcpListener;
use std::time::{Duration, Instant};

use bpaxos_wire::ids::{Instance, Role};

use super::NodeError;
use super::context::Context;
use super::home::Home;
use super::metrics::render;
use crate::cluster::VOTING_ROLES;
use crate::net::{Event, Io, Token, listen};
use crate::protocol::replica::Standing;
use crate::status::NodeStatus;

const MAX_CONNECTIONS: usize = 64;
const MAX_REQUEST_BYTES: usize = 8 << 10;
const TIMEOUT: Duration = Duration::from_secs(5);

pub(super) fn bind(home: &Home) -> Result<Option<TcpListener>, NodeError> {
    let Some(address) = &home.me.metrics else { return Ok(None) };
    listen::check_exposure(&home.file, address, home.file.tls.is_some(), "tls_directory")
        .map_err(NodeError::Usage)?;
    listen::for_key("metrics", address).map(Some).map_err(NodeError::Failed)
}

pub(super) fn serve(home: &Home, listener: TcpListener) -> io::Result<()> {
    let mut reactor = Io::Epoll.reactor(home.life.waker()?)?;
    reactor.listen(listener)?;
    // For each connection, when it came, and its request until that is answered.
    let mut open: BTreeMap<Token, (Instant, Option<Vec<u8>>)> = BTreeMap::new();
    while !home.life.is_over() {
        reactor.wait(if open.is_empty() {
            Duration::from_secs(3600)
        } else {
            Duration::from_millis(20)
        })?;
        let mut accepted = Vec::new();
        reactor.drain(&mut |event| match event {
            Event::Accepted(stream) => accepted.push(stream),
            Event::Received(token, bytes) => {
                if let Some((_, Some(request))) = open.get_mut(&token) {
                    request.extend(bytes.iter().take(MAX_REQUEST_BYTES - request.len()));
                }
            }
            Event::Closed(token, _) => drop(open.remove(&token)),
            Event::Written(..) => {}
        });
        for stream in accepted.into_iter().take(MAX_CONNECTIONS - open.len()) {
            open.extend(
                reactor
                    .attach(stream.into())
                    .map(|token| (token, (Instant::now(), Some(Vec::new())))),
            );
        }
        for (&token, (since, request)) in &mut open {
            let is_whole = |request: &mut Vec<u8>| {
                request.len() == MAX_REQUEST_BYTES
                    || request.ends_with(b"\n\r\n")
                    || request.ends_with(b"\n\n")
            };
            if let Some(request) = request.take_if(is_whole) {
                reactor.queue(token).push(respond(home, &request).as_bytes());
            } else if since.elapsed() > TIMEOUT
                || (request.is_none() && reactor.queue(token).is_empty())
            {
                reactor.close(token);
            }
        }
    }
    Ok(())
}

fn respond(home: &Home, request: &[u8]) -> String {
    let mut words = request.split(|byte| b" ?\r\n".contains(byte));
    let view = home.view();
    let examine = || match view.current().map(|term| (term, term.status())) {
        Some((term, status)) => (ailment(&term.context, &status), status),
        None => (Some("it is not a member".to_owned()), NodeStatus::default()),
    };
    let (code, body) = match (words.next(), words.next()) {
        (Some(b"GET"), Some(b"/metrics")) => {
            let (problem, status) = examine();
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

/// Why this node cannot do its part, as far as it can tell without ordering a request.
fn ailment(context: &Context, status: &NodeStatus) -> Option<String> {
    let membership = &context.cluster.membership;
    let is_cut_off = |role: &Role| {
        let is_lost = |instance: &Instance| {
            status.shards.iter().any(|shard| shard.unreachable.contains(&instance.to_string()))
        };
        let reached = membership
            .instances()
            .filter(|instance| instance.role == *role && !is_lost(instance))
            .count();
        reached
            < if VOTING_ROLES.contains(role) {
                membership.quorum(*role)
            } else {
                membership.count(*role).min(1)
            }
    };
    let problem = match status.replica().map(|replica| replica.standing) {
        _ if !status.is_admitted => "too few of its peers have started",
        _ if status.shards.len() < context.shards.len() => "a shard does not answer",
        _ if status.shards.iter().any(|shard| shard.disk_error.is_some()) => {
            "its log cannot be written"
        }
        _ if status.replica().is_some_and(|replica| replica.is_blank) => {
            "its replica has no state yet"
        }
        Some(Standing::Disputed | Standing::Diverged) => "its digest differs from a peer's",
        _ => {
            return Role::ALL
                .iter()
                .find(|role| is_cut_off(role))
                .map(|role| format!("it reaches too few of role {role}"));
        }
    };
    Some(problem.to_owned())
}
