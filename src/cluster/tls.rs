//! A cluster's certificates, as `rustls` configurations that follow changes to their files.
//!
//! A node's certificate carries a name that follows from the node's own. A client's has no name and
//! is not valid for a server, so it cannot act as a node.

use std::fmt;
use std::io;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use bpaxos_wire::hash::hash;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer, ServerName};
use rustls::server::{ParsedCertificate, WebPkiClientVerifier};
use rustls::{
    ClientConfig, ClientConnection, Connection, RootCertStore, ServerConfig, ServerConnection,
    SupportedProtocolVersion,
};

pub(crate) const AUTHORITY_FILE: &str = "ca.pem";
pub(crate) const CLIENT_FILE: &str = "client.pem";
const MAX_FILE_BYTES: u64 = 256 << 10;
const RELOAD_EVERY: Duration = Duration::from_secs(1);

/// Between our own programs. Redis clients may be older, and get TLS 1.2 as well.
const OWN_VERSIONS: &[&SupportedProtocolVersion] = &[&rustls::version::TLS13];

/// The file with a node's certificate and key. Any node name makes a plain file name.
pub(crate) fn node_file(name: &str) -> String {
    let plain = |byte: u8| {
        if byte.is_ascii_alphanumeric() || b"-_".contains(&byte) {
            char::from(byte).into()
        } else {
            format!("%{byte:02x}")
        }
    };
    format!("node-{}.pem", name.bytes().map(plain).collect::<String>())
}

pub(crate) fn certified_name(name: &str) -> String {
    format!("n{:016x}.node.bpaxos", hash(name.as_bytes()))
}

fn server_name(node: &str) -> ServerName<'static> {
    ServerName::try_from(certified_name(node)).expect("it is a valid host name")
}

/// Whether the other end has proved to be the node called `name`.
pub(crate) fn is_node(session: &Connection, name: &str) -> bool {
    let certificate = session
        .peer_certificates()
        .and_then(|chain| ParsedCertificate::try_from(chain.first()?).ok());
    certificate.is_some_and(|certificate| {
        rustls::client::verify_server_name(&certificate, &server_name(name)).is_ok()
    })
}

struct Configs {
    files: [Vec<u8>; 2],
    client: Arc<ClientConfig>,
    /// With and without client certificates.
    servers: [Arc<ServerConfig>; 2],
}

/// With the time at which the files were last looked at.
type Loaded = (Instant, Arc<Configs>);

#[derive(Clone)]
pub(crate) struct Tls {
    pub directory: PathBuf,
    own_file: String,
    loaded: Arc<Mutex<Option<Loaded>>>,
}

fn build(files: [Vec<u8>; 2]) -> Result<Configs, Box<dyn std::error::Error>> {
    let mut roots = RootCertStore::empty();
    for certificate in CertificateDer::pem_slice_iter(&files[0]) {
        roots.add(certificate?)?;
    }
    let chain = CertificateDer::pem_slice_iter(&files[1]).collect::<Result<Vec<_>, _>>()?;
    // The parser's own message could quote a line of the key.
    let key =
        PrivateKeyDer::from_pem_slice(&files[1]).map_err(|_| "there is no readable private key")?;
    // It lacks post-quantum key exchange, but it builds with nothing more than a C compiler.
    #[allow(deprecated)]
    let (roots, provider) = (Arc::new(roots), Arc::new(rustls::crypto::ring::default_provider()));
    let mutual =
        WebPkiClientVerifier::builder_with_provider(Arc::clone(&roots), Arc::clone(&provider))
            .build()?;
    let server = |verifier, versions| -> Result<Arc<ServerConfig>, rustls::Error> {
        let builder = ServerConfig::builder_with_provider(Arc::clone(&provider))
            .with_protocol_versions(versions)?;
        let mut config = builder
            .with_client_cert_verifier(verifier)
            .with_single_cert(chain.clone(), key.clone_key())?;
        // The listener passes a connection on right after its hello, and must have nothing left to send.
        config.send_tls13_tickets = 0;
        Ok(Arc::new(config))
    };
    let servers = [
        server(mutual, OWN_VERSIONS)?,
        server(WebPkiClientVerifier::no_client_auth(), rustls::ALL_VERSIONS)?,
    ];
    let builder =
        ClientConfig::builder_with_provider(provider).with_protocol_versions(OWN_VERSIONS)?;
    Ok(Configs {
        files,
        client: Arc::new(builder.with_root_certificates(roots).with_client_auth_cert(chain, key)?),
        servers,
    })
}

impl Tls {
    /// For a client, or else for the node called `node`.
    pub fn new(directory: &Path, node: Option<&str>) -> Tls {
        Tls {
            directory: directory.to_owned(),
            own_file: node.map_or(CLIENT_FILE.to_owned(), node_file),
            loaded: Arc::default(),
        }
    }

    fn load(&self, current: Option<&Arc<Configs>>) -> Result<Arc<Configs>, String> {
        let read = |name: &str| {
            let path = self.directory.join(name);
            crate::util::read_at_most(&path, MAX_FILE_BYTES).map_err(|error| {
                format!("cannot read {path:?}: {error}; make it with `bpaxos certs`")
            })
        };
        let files = [read(AUTHORITY_FILE)?, read(&self.own_file)?];
        match current.filter(|current| current.files == files) {
            Some(current) => Ok(Arc::clone(current)),
            None => build(files).map(Arc::new).map_err(|error| {
                format!(
                    "{AUTHORITY_FILE} or {} in {:?} is not usable: {error}",
                    self.own_file, self.directory
                )
            }),
        }
    }

    /// Looks at the files again at most once a second. If they have gone bad, the old ones stay.
    fn configs(&self) -> io::Result<Arc<Configs>> {
        let mut loaded = crate::util::locked(&self.loaded);
        let configs = match &*loaded {
            Some((at, configs)) if at.elapsed() < RELOAD_EVERY => return Ok(Arc::clone(configs)),
            Some((_, old)) => self.load(Some(old)).unwrap_or_else(|problem| {
                tracing::warn!(%problem, "keeping the certificates that were loaded before");
                Arc::clone(old)
            }),
            None => self
                .load(None)
                .map_err(|problem| io::Error::new(io::ErrorKind::Unsupported, problem))?,
        };
        *loaded = Some((Instant::now(), Arc::clone(&configs)));
        Ok(configs)
    }

    pub fn connect(&self, node: &str) -> io::Result<Box<Connection>> {
        let session = ClientConnection::new(Arc::clone(&self.configs()?.client), server_name(node));
        Ok(Box::new(session.map_err(io::Error::other)?.into()))
    }

    pub fn accept(&self, is_mutual: bool) -> io::Result<Box<Connection>> {
        let session =
            ServerConnection::new(Arc::clone(&self.configs()?.servers[usize::from(!is_mutual)]));
        Ok(Box::new(session.map_err(io::Error::other)?.into()))
    }
}

impl PartialEq for Tls {
    fn eq(&self, other: &Tls) -> bool {
        (&self.directory, &self.own_file) == (&other.directory, &other.own_file)
    }
}

impl Eq for Tls {}

impl fmt::Debug for Tls {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.directory.join(&self.own_file).fmt(formatter)
    }
}
