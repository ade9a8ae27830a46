//! Reports which members have yet to receive this node's roster changes.

use super::handler::DaemonHandler;
use crate::api::request::ListPendingMembers;
use crate::api::response::PendingMemberList;
use crate::daemon::shared::SharedDaemonState;
use crate::node::Node;
use crate::time::{Duration, Instant, millis};

const POLL_INTERVAL: Duration = millis(5);
const REQUERY_DELAY: Duration = millis(200);
/// How long confirmations are awaited. Each change takes this long while a member is offline.
const CONFIRMATION_TIMEOUT: Duration = millis(400);
/// The timeout that applies while a neighbour, or a member that is online, has not confirmed.
const ONLINE_CONFIRMATION_TIMEOUT: Duration = millis(1500);

impl DaemonHandler for ListPendingMembers {
    async fn handle_request(
        self,
        daemon_state: &SharedDaemonState,
    ) -> anyhow::Result<PendingMemberList> {
        let start_query = |node: &mut Node, now| {
            node.query_roster_synchronisation(now);
            now
        };
        let started_at = daemon_state.node_handle.query_node(start_query).await?;
        loop {
            let poll_result = (daemon_state.node_handle)
                .query_node(move |node, now| poll_pending_members(node, now, started_at));
            if let Some(pending_members) = poll_result.await? {
                return Ok(PendingMemberList { pending_members });
            }
            tokio::time::sleep(POLL_INTERVAL).await;
        }
    }
}

/// Returns the sorted names of the members that have not confirmed, or `None` while confirmations
/// may still arrive.
fn poll_pending_members(node: &mut Node, now: Instant, started_at: Instant) -> Option<Vec<String>> {
    let pending_member_ids = node.list_unsynchronised_members();
    // Such a member may have responded before the change arrived, so it is asked again.
    let has_unconfirmed_responder = (pending_member_ids.iter()).any(|member_id| {
        (node.get_time_since_last_seen(now, *member_id))
            .is_some_and(|idle_time| idle_time < now.duration_since(started_at))
    });
    if has_unconfirmed_responder && now.duration_since(started_at) >= REQUERY_DELAY {
        node.query_roster_synchronisation(now);
    }
    let neighbours = node.link_layer().neighbours();
    let timeout = if pending_member_ids.is_empty() || neighbours.is_empty() {
        Duration::ZERO
    } else if has_unconfirmed_responder
        || (pending_member_ids.iter()).any(|member_id| neighbours.contains_key(member_id))
    {
        ONLINE_CONFIRMATION_TIMEOUT
    } else {
        CONFIRMATION_TIMEOUT
    };
    (now.duration_since(started_at) >= timeout).then(|| {
        let mut member_names: Vec<_> = (pending_member_ids.into_iter())
            .map(|member_id| node.get_node_name(member_id))
            .collect();
        member_names.sort();
        member_names
    })
}
