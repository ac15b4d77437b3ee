//! The two clients, with the commands and replies of one [`Service`].

use std::marker::PhantomData;
use std::time::Duration;

use super::codec;
use super::service::Service;
use crate::{ClientError, Cluster, Footprint};

/// A connection to a cluster that runs `S`. It resends and fails over by itself, and each command runs at most once.
pub struct Client<S> {
    inner: crate::Client,
    service: PhantomData<fn() -> S>,
}

/// The same for any number of tasks, which share it by cloning it. It needs no particular runtime.
#[derive(Clone)]
pub struct AsyncClient<S> {
    inner: crate::AsyncClient,
    service: PhantomData<fn() -> S>,
}

/// Its bytes, and whether it writes.
fn prepare<S: Service>(command: &S::Command) -> Result<(Vec<u8>, bool), ClientError> {
    let mut footprint = Footprint::default();
    S::footprint(command, &mut footprint);
    let bytes = codec::encode(command).map_err(|problem| {
        ClientError::BadCommand(format!("the command cannot be encoded: {problem}"))
    })?;
    Ok((bytes, footprint.has_writes()))
}

impl<S: Service> Client<S> {
    /// Waits up to `timeout` for a leader and a replica. Nodes that run another service refuse it.
    pub fn connect(cluster: &Cluster, timeout: Duration) -> Result<Self, ClientError> {
        Ok(Client {
            inner: crate::Client::connect(&cluster.running(S::NAME), timeout)?,
            service: PhantomData,
        })
    }

    /// Runs `command` and returns its reply. One whose footprint has no writes
    /// [skips the log](crate::Client::read). After an error, see [`ClientError::outcome`].
    pub fn call(
        &mut self,
        command: &S::Command,
        timeout: Duration,
    ) -> Result<S::Reply, ClientError> {
        let (bytes, writes) = prepare::<S>(command)?;
        let send = if writes { crate::Client::call } else { crate::Client::read };
        codec::read_reply(&send(&mut self.inner, &bytes, timeout)?)
    }
}

impl<S: Service> AsyncClient<S> {
    /// See [`Client::connect`].
    pub async fn connect(cluster: &Cluster, timeout: Duration) -> Result<Self, ClientError> {
        let inner = crate::AsyncClient::connect(&cluster.running(S::NAME), timeout).await?;
        Ok(AsyncClient { inner, service: PhantomData })
    }

    /// See [`Client::call`]. Calls that overlap run in any order. If the future is dropped, the command may still run.
    pub async fn call(
        &self,
        command: &S::Command,
        timeout: Duration,
    ) -> Result<S::Reply, ClientError> {
        codec::read_reply(&match prepare::<S>(command)? {
            (bytes, true) => self.inner.call(bytes, timeout).await?,
            (bytes, false) => self.inner.read(bytes, timeout).await?,
        })
    }
}
