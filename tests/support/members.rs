//! Changes the members of a [`TestCluster`].

use std::fs;
use std::path::{Path, PathBuf};
use std::process::{Command, Output, Stdio};

use super::{ALL_ROLES, BINARY, OutputInTime, TestCluster, TestNode, stdout};

impl TestCluster {
    /// Makes a node that is in no file yet, and returns its number.
    pub fn add_node(&mut self) -> usize {
        self.nodes.push(TestNode::new(self.nodes.len(), self.nodes[0].flags.clone()));
        self.nodes.len() - 1
    }

    /// Writes a further file, with the cluster's settings and these members.
    pub fn describe(&self, faults: usize, members: &[(usize, &str)]) -> PathBuf {
        let current = fs::read_to_string(&self.file).unwrap();
        let settings = current.lines().take_while(|line| *line != "[[node]]");
        let mut text = format!("faults = {faults}\n");
        text.extend(
            settings.filter(|line| !line.starts_with("faults")).map(|line| format!("{line}\n")),
        );
        text.extend(members.iter().map(|&(node, roles)| self.nodes[node].table(roles)));
        let file = tempfile::Builder::new().suffix(".toml").tempfile_in(self.directory.path());
        let path = file.unwrap().keep().unwrap().1;
        fs::write(&path, text).unwrap();
        path
    }

    /// The same for f = 1 and every role on each of `nodes`.
    pub fn describe_coupled(&self, nodes: &[usize]) -> PathBuf {
        self.describe(1, &nodes.iter().map(|&node| (node, ALL_ROLES)).collect::<Vec<_>>())
    }

    pub fn start_with(&mut self, node: usize, file: &Path) {
        let own = std::mem::replace(&mut self.file, file.to_owned());
        self.start(node);
        self.file = own;
    }

    /// Starts `node` without any data, to wait for the change to `file`.
    pub fn join(&mut self, node: usize, file: &Path) {
        if self.is_durable {
            let (data, name) = (self.data(node), &self.nodes[node].name);
            let _ = fs::remove_dir_all(&data);
            let mut init = Command::new(BINARY);
            init.args(["init", "--join", "--name", name, "--data"])
                .arg(data)
                .arg("--cluster")
                .arg(file);
            stdout(init.output_in_time());
        } else if !self.nodes[node].flags.contains(&"--join".to_owned()) {
            self.nodes[node].flags.push("--join".to_owned());
        }
        self.start_with(node, file);
        let address = &self.nodes[node].address;
        super::eventually("it listens", || std::net::TcpStream::connect(address).is_ok());
    }

    pub fn reconfiguration(&self, to: &Path) -> Command {
        let mut command = Command::new(BINARY);
        command
            .args(["reconfigure", "--timeout", "60s", "--cluster"])
            .arg(&self.file)
            .arg("--to")
            .arg(to);
        command.stdin(Stdio::null()).stdout(Stdio::piped()).stderr(Stdio::piped());
        command
    }

    pub fn try_reconfigure(&self, to: &Path) -> Output {
        self.reconfiguration(to).output_in_time()
    }

    /// Changes to the members of `to`, which is the cluster's file from then on.
    #[track_caller]
    pub fn reconfigure(&mut self, to: &Path) -> String {
        let output = stdout(self.try_reconfigure(to));
        self.file = to.to_owned();
        output
    }

    /// The names of the members, and the epoch.
    pub fn members(&self) -> (Vec<String>, u64) {
        let status = self.status();
        let nodes = status["nodes"].as_array().unwrap().iter();
        (
            nodes.map(|node| node["name"].as_str().unwrap().to_owned()).collect(),
            status["epoch"].as_u64().unwrap(),
        )
    }
}
