//! The file that names the state machine whose checkpoints and commands a directory holds.

use std::io;

use serde::{Deserialize, Serialize};

use super::Folder;

pub(crate) const LABEL: &str = "machine.json";
const NEW_LABEL: &str = "machine.json.new";
const FORMAT: u32 = 1;
const MAX_BYTES: u64 = 1024;

#[derive(Serialize, Deserialize)]
struct Label {
    format: u32,
    name: String,
}

/// None until a node has started on the directory.
pub(crate) fn read(folder: &dyn Folder) -> io::Result<Option<String>> {
    if !folder.list()?.iter().any(|name| name == LABEL) {
        return Ok(None);
    }
    match serde_json::from_slice(&folder.open(LABEL)?.read(0, MAX_BYTES)?) {
        Ok(Label { format: FORMAT, name }) => Ok(Some(name)),
        _ => Err(io::Error::other(format!(
            "{LABEL} is damaged or of a later version; if this is the right program, delete that file"
        ))),
    }
}

pub(crate) fn write(folder: &dyn Folder, name: &str) -> io::Result<()> {
    let bytes = serde_json::to_vec(&Label { format: FORMAT, name: name.to_owned() })?;
    folder.replace(LABEL, NEW_LABEL, &bytes)
}
