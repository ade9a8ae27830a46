//! The traits that connect each request type to the code that produces its response type.

use anyhow::bail;
use data_encoding::BASE64;
use ed25519_dalek::SigningKey;
use zeroize::Zeroizing;

use crate::api::error::{ApiError, ErrorCode};
use crate::api::protocol::EncodedRootKey;
use crate::api::request::Request;
use crate::daemon::shared::SharedDaemonState;
use crate::node::Node;
use crate::time::Instant;
use crate::wire::features::FeatureSet;

/// A handler for a request that needs only the `Node`. The handler runs on the packet thread, so it
/// must not block or do I/O.
pub trait NodeRequestHandler: Request {
    /// Returns the features that every member needs in order to enforce the request's effect.
    fn get_needed_features(&self) -> Option<FeatureSet> {
        None
    }

    fn execute_request(self, node: &mut Node, now: Instant) -> anyhow::Result<Self::Response>;
}

/// A handler for a request that waits, does I/O, or needs the daemon's other tasks.
pub trait DaemonHandler: Request {
    fn handle_request(
        self,
        shared_daemon_state: &SharedDaemonState,
    ) -> impl Future<Output = anyhow::Result<Self::Response>> + Send;
}

/// Executes `api_request` on `node` if every member supports the features that the request needs.
/// The node holds `root_key` only for the duration of the request.
pub fn execute_on_node<R: NodeRequestHandler>(
    node: &mut Node,
    now: Instant,
    api_request: R,
    root_key: Option<EncodedRootKey>,
) -> anyhow::Result<R::Response> {
    let execute_request = |node: &mut Node| {
        if let Some(needed_features) = api_request.get_needed_features() {
            node.membership().require_admin()?;
            node.check_features_enforced(now, needed_features)?;
        }
        api_request.execute_request(node, now)
    };
    let Some(root_key) = root_key else {
        return execute_request(node);
    };
    let key_bytes = Zeroizing::new(BASE64.decode(root_key.as_bytes()).unwrap_or_default());
    let Ok(root_key) = SigningKey::try_from(&key_bytes[..]) else {
        let error_message = "`root_key` must be 32 bytes in base64";
        bail!(ApiError::new(ErrorCode::InvalidRequest, error_message));
    };
    if root_key.verifying_key() != node.roster().root_public_key {
        let error_message = format!(
            "that is the root key of another network than {}. Give this one's backup",
            node.roster().network_definition.name
        );
        bail!(ApiError::new(ErrorCode::RootKeyRequired, error_message));
    }
    node.run_with_root_key(now, root_key, execute_request)
}

/// Executes a request that changes the stored state, and returns once the change is stored and
/// sent. The node refuses a change that it cannot store.
pub async fn commit_state_change<R: NodeRequestHandler>(
    shared_daemon_state: &SharedDaemonState,
    api_request: R,
    root_key: Option<EncodedRootKey>,
) -> anyhow::Result<R::Response> {
    let api_response = shared_daemon_state
        .node_handle
        .query_node(|node, now| execute_on_node(node, now, api_request, root_key))
        .await??;
    // This empty query waits until the change has been sent, because the event loop flushes one
    // message's output before it handles the next message.
    shared_daemon_state
        .node_handle
        .query_node(|_, _| ())
        .await?;
    shared_daemon_state.event_publisher.request_snapshot();
    Ok(api_response)
}
