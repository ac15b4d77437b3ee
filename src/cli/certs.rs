//! `bpaxos certs`.

use std::error::Error;
use std::fs;
use std::io::Write;
use std::net::IpAddr;
use std::path::Path;

use rcgen::{
    BasicConstraints, CertificateParams, DnType, ExtendedKeyUsagePurpose, IsCa, Issuer, KeyPair,
};

use super::{ClusterFile, Failure, print};
use crate::Cluster;
use crate::cluster::Member;
use crate::cluster::tls::{AUTHORITY_FILE, CLIENT_FILE, certified_name, node_file};

const AUTHORITY_KEY_FILE: &str = "ca-key.pem";
const SECONDS_A_YEAR: u64 = 31_556_952;

#[derive(clap::Args)]
pub(super) struct Arguments {
    #[command(flatten)]
    cluster: ClusterFile,
    /// A further name or IP address by which Redis clients reach the nodes; may be repeated
    #[arg(long, value_name = "HOST", value_parser = parse_host)]
    redis_host: Vec<String>,
}

fn parse_host(text: &str) -> Result<String, String> {
    let host = text.trim_matches(['[', ']']).trim_end_matches('.').to_ascii_lowercase();
    if rustls::pki_types::ServerName::try_from(host.as_str()).is_err() || is_wildcard(&host) {
        Err("write a host that a client can dial, without a port, like db.example.com".to_owned())
    } else if host.ends_with(".bpaxos") {
        Err("nodes know each other by names under .bpaxos; choose another".to_owned())
    } else {
        Ok(host)
    }
}

fn is_wildcard(host: &str) -> bool {
    host.parse::<IpAddr>().is_ok_and(|ip| ip.to_canonical().is_unspecified())
}

/// The hosts that Redis clients may dial to reach `node`. They look for that one in its certificate.
fn redis_hosts<'a>(node: &'a Member, further: &'a [String]) -> Vec<&'a str> {
    let Some(redis) = &node.redis else { return Vec::new() };
    let mut hosts = vec![redis.host()];
    if is_wildcard(redis.host()) {
        hosts.push(node.address.host());
    }
    if is_wildcard(redis.host()) || ["localhost", "127.0.0.1", "::1"].contains(&redis.host()) {
        hosts.extend(["localhost", "127.0.0.1", "::1"]);
    }
    hosts.extend(further.iter().map(String::as_str));
    hosts.retain(|host| !is_wildcard(host));
    hosts.sort_unstable();
    hosts.dedup();
    hosts
}

/// Replaces the file in one step, and lets only its owner read it.
fn write(directory: &Path, name: &str, text: &str) -> Result<(), Box<dyn Error>> {
    let mut file = tempfile::NamedTempFile::new_in(directory)?;
    file.write_all(text.as_bytes())?;
    Ok(file.as_file().sync_all().map(|()| file.persist(directory.join(name)))?.map(drop)?)
}

fn named(common_name: &str, hosts: Vec<String>) -> Result<CertificateParams, rcgen::Error> {
    let mut parameters = CertificateParams::new(hosts)?;
    parameters.distinguished_name.push(DnType::CommonName, common_name);
    Ok(parameters)
}

/// An authority that is there already is kept, so that old and new certificates work together.
fn issue(
    cluster: &Cluster,
    further_hosts: &[String],
    directory: &Path,
    last_year: i32,
) -> Result<(), Box<dyn Error>> {
    fs::create_dir_all(directory)?;
    let mut authority = named("bpaxos authority", Vec::new())?;
    (authority.is_ca, authority.key_usages) =
        (IsCa::Ca(BasicConstraints::Constrained(0)), vec![rcgen::KeyUsagePurpose::KeyCertSign]);
    if !directory.join(AUTHORITY_FILE).exists() {
        let key = KeyPair::generate()?;
        write(directory, AUTHORITY_KEY_FILE, &key.serialize_pem())?;
        write(directory, AUTHORITY_FILE, &authority.self_signed(&key)?.pem())?;
    }
    let key = fs::read_to_string(directory.join(AUTHORITY_KEY_FILE))
        .ok()
        .and_then(|text| KeyPair::from_pem(&text).ok());
    let issuer = Issuer::new(
        authority,
        key.ok_or("ca.pem is there, but ca-key.pem is missing or damaged; put it back")?,
    );
    let mut holders = vec![(CLIENT_FILE.to_owned(), named("bpaxos client", Vec::new())?)];
    for node in &cluster.nodes {
        let hosts = [certified_name(&node.name)]
            .into_iter()
            .chain(redis_hosts(node, further_hosts).into_iter().map(str::to_owned));
        let mut parameters = named("bpaxos node", hosts.collect())?;
        parameters.extended_key_usages.push(ExtendedKeyUsagePurpose::ServerAuth);
        holders.push((node_file(&node.name), parameters));
    }
    for (file, mut parameters) in holders {
        parameters.extended_key_usages.push(ExtendedKeyUsagePurpose::ClientAuth);
        (parameters.not_after, parameters.use_authority_key_identifier_extension) =
            (rcgen::date_time_ymd(last_year, 12, 31), true);
        let key = KeyPair::generate()?;
        write(
            directory,
            &file,
            &(parameters.signed_by(&key, &issuer)?.pem() + &key.serialize_pem()),
        )?;
    }
    Ok(())
}

pub(super) fn run(arguments: &Arguments) -> Result<(), Failure> {
    let cluster = arguments.cluster.load()?;
    let wanted = "the cluster file names no place for them; add tls_directory = \"certs\" above the first [[node]]";
    let directory =
        &cluster.tls.as_ref().ok_or_else(|| Failure::Usage(wanted.to_owned()))?.directory;
    let last_year = 1972
        + (std::time::UNIX_EPOCH.elapsed().unwrap_or_default().as_secs() / SECONDS_A_YEAR) as i32;
    issue(&cluster, &arguments.redis_host, directory, last_year).map_err(|error| {
        Failure::Other(format!("cannot make certificates in {directory:?}: {error}"))
    })?;
    let mut text = format!(
        "Made certificates in {directory:?}, valid until the end of {last_year}.\n\
         A node needs {AUTHORITY_FILE} and its node-NAME.pem, and a client {AUTHORITY_FILE} and {CLIENT_FILE}.\n\
         Only this command needs {AUTHORITY_KEY_FILE}. Run it again to renew.\n"
    );
    for node in cluster.nodes.iter().filter(|node| cluster.has_redis_tls && node.redis.is_some()) {
        let hosts = redis_hosts(node, &arguments.redis_host).join(", ");
        text += &format!("Redis clients can dial node {:?} as: {hosts}\n", node.name);
    }
    print(text)
}
