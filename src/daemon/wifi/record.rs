//! The file that describes a Wi-Fi session to the next process: from `join` to the daemon, across a
//! restart, or after a kill. The connection to restore is passed here and not through the API,
//! because the daemon activates it as root.

use std::path::PathBuf;

use anyhow::Context;
use serde::{Deserialize, Serialize};

use crate::daemon::store::directories::NodeDirectories;
use crate::os::files;

#[derive(Clone, Default, Serialize, Deserialize)]
pub struct WifiSessionRecord {
    pub is_adhoc: bool,
    /// The UUID of the connection that the card had before the session.
    pub previous_connection: Option<String>,
    /// The Unix time in seconds until which a starting daemon continues the session.
    pub resume_deadline: u64,
}

#[derive(Clone)]
pub struct WifiSessionRecordFile(PathBuf);

impl WifiSessionRecordFile {
    pub fn new(directories: &NodeDirectories) -> Self {
        Self(directories.runtime_directory.join("wifi.json"))
    }

    pub fn load(&self) -> Option<WifiSessionRecord> {
        serde_json::from_slice(&files::read_if_owned(&self.0).ok()?).ok()
    }

    pub fn save(&self, wifi_session_record: &WifiSessionRecord) -> anyhow::Result<()> {
        files::replace_atomically(
            &self.0,
            &serde_json::to_vec(wifi_session_record)?,
            files::PRIVATE_FILE_MODE,
        )
        .with_context(|| format!("cannot write {}", self.0.display()))
    }

    pub fn remove(&self) {
        files::remove(&self.0).ok();
    }
}
