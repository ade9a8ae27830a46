//! The node's files: their paths, the stored state and the config.

pub mod backup;
pub mod config_file;
pub mod directories;
pub mod flow_journal;
pub mod last_good_config;
pub mod networks;
pub mod saver;
mod state;
pub mod streams;

pub use state::StateStore;
