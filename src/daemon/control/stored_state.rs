//! Answers read-only requests from the stored state while no daemon is running.

use anyhow::Context;

use super::handler::NodeRequestHandler;
use crate::api::config::NodeConfig;
use crate::api::request::{FindMember, GetHistory, GetPolicy, ListMembers};
use crate::daemon::store::StateStore;
use crate::daemon::store::directories::NodeDirectories;
use crate::node::Node;
use crate::os::clock;

/// A request that changes nothing, and whose response depends only on the stored membership.
pub trait StoredStateQuery: NodeRequestHandler {}

impl StoredStateQuery for FindMember {}
impl StoredStateQuery for GetHistory {}
impl StoredStateQuery for GetPolicy {}
impl StoredStateQuery for ListMembers {}

/// Runs the daemon's handler for `request` on a temporary node that has no I/O. No file is modified.
pub fn query_stored_state<R: StoredStateQuery>(
    directories: &NodeDirectories,
    request: R,
) -> anyhow::Result<R::Response> {
    let persisted_state = StateStore::new(directories)
        .load_read_only()
        .context("the daemon is not running, and its stored state cannot be read")?;
    let now = clock::now();
    let mut node = Node::new(
        now,
        clock::get_wall_time(),
        persisted_state,
        NodeConfig::default(),
        0,
        clock::create_rng(),
    );
    request.execute_request(&mut node, now)
}
