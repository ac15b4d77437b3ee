//! `bpaxos certs`.

use std::error::Error;
use std::fs;
use std::io::Write;
use std::path::Path;

use rcgen::{
    BasicConstraints, CertificateParams, DnType, ExtendedKeyUsagePurpose, IsCa, Issuer, KeyPair,
};

use super::{ClusterFile, Failure, print};
use crate::Cluster;
use crate::cluster::tls::{AUTHORITY_FILE, CLIENT_FILE, certified_name, node_file};

const AUTHORITY_KEY_FILE: &str = "ca-key.pem";
const SECONDS_A_YEAR: u64 = 31_556_952;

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
fn issue(cluster: &Cluster, directory: &Path, last_year: i32) -> Result<(), Box<dyn Error>> {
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
        // Redis clients check the host that they dial.
        let hosts = [certified_name(&node.name)]
            .into_iter()
            .chain(node.redis.iter().map(|address| address.host().to_owned()));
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

pub(super) fn run(file: &ClusterFile) -> Result<(), Failure> {
    let cluster = file.load()?;
    let wanted = "the cluster file names no place for them; add tls_directory = \"certs\" above the first [[node]]";
    let directory =
        &cluster.tls.as_ref().ok_or_else(|| Failure::Usage(wanted.to_owned()))?.directory;
    let last_year = 1972
        + (std::time::UNIX_EPOCH.elapsed().unwrap_or_default().as_secs() / SECONDS_A_YEAR) as i32;
    issue(&cluster, directory, last_year).map_err(|error| {
        Failure::Other(format!("cannot make certificates in {directory:?}: {error}"))
    })?;
    print(format!(
        "Made certificates in {directory:?}, valid until the end of {last_year}.\n\
         A node needs {AUTHORITY_FILE} and its node-NAME.pem, and a client {AUTHORITY_FILE} and {CLIENT_FILE}.\n\
         Only this command needs {AUTHORITY_KEY_FILE}. Run it again to renew.\n"
    ))
}
