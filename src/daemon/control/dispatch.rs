//! Passes each request to its handler, and encodes the response.

use super::handler::{DaemonHandler, NodeRequestHandler, commit_state_change, execute_on_node};
use super::invites;
use crate::api::protocol::{DecodedApiRequest, EncodedRootKey, encode_response};
use crate::api::request::{AnyRequest, Capture, CreateInvite, Stop, Subscribe};
use crate::daemon::shared::SharedDaemonState;

/// Executes a request that has been authorised, and returns its response line.
pub async fn dispatch_request(
    shared_daemon_state: &SharedDaemonState,
    DecodedApiRequest {
        api_request: request,
        root_key,
    }: DecodedApiRequest,
) -> anyhow::Result<String> {
    use AnyRequest as Any;
    match request {
        Any::GetStatus(request) => handle_in_daemon(shared_daemon_state, request).await,
        Any::GetConfig(request) => handle_in_daemon(shared_daemon_state, request).await,
        Any::GetMetrics(request) => handle_in_daemon(shared_daemon_state, request).await,
        Any::GetConvergence(request) => handle_in_daemon(shared_daemon_state, request).await,
        Any::GetDiagnostics(request) => handle_in_daemon(shared_daemon_state, request).await,
        Any::GetTopology(request) => handle_in_daemon(shared_daemon_state, request).await,
        Any::ListGroups(request) => handle_in_daemon(shared_daemon_state, request).await,
        Any::ListLanClashes(request) => handle_in_daemon(shared_daemon_state, request).await,
        Any::ListPendingMembers(request) => handle_in_daemon(shared_daemon_state, request).await,
        Any::Ping(request) => handle_in_daemon(shared_daemon_state, request).await,
        Any::MeasureLinks(request) => handle_in_daemon(shared_daemon_state, request).await,
        Any::DiagnoseMember(request) => handle_in_daemon(shared_daemon_state, request).await,
        Any::RunSpeedTest(request) => handle_in_daemon(shared_daemon_state, request).await,
        Any::InspectGroup(request) => handle_in_daemon(shared_daemon_state, request).await,
        Any::FindService(request) => handle_in_daemon(shared_daemon_state, request).await,
        Any::CheckPolicy(request) => handle_in_daemon(shared_daemon_state, request).await,
        Any::PreviewPolicy(request) => handle_in_daemon(shared_daemon_state, request).await,
        Any::SetConfig(request) => handle_in_daemon(shared_daemon_state, request).await,
        Any::ReloadConfig(request) => handle_in_daemon(shared_daemon_state, request).await,
        Any::PreferLan(request) => handle_in_daemon(shared_daemon_state, request).await,
        Any::GetWifiStatus(request) => handle_in_daemon(shared_daemon_state, request).await,
        Any::StartWifi(request) => handle_in_daemon(shared_daemon_state, request).await,
        Any::StopWifi(request) => handle_in_daemon(shared_daemon_state, request).await,
        Any::Restart(request) => handle_in_daemon(shared_daemon_state, request).await,

        Any::ListRoutes(request) => handle_on_node(shared_daemon_state, request).await,
        Any::ListMembers(request) => handle_on_node(shared_daemon_state, request).await,
        Any::GetHistory(request) => handle_on_node(shared_daemon_state, request).await,
        Any::ListInvites(request) => handle_on_node(shared_daemon_state, request).await,
        Any::FindMember(request) => handle_on_node(shared_daemon_state, request).await,
        Any::GetPolicy(request) => handle_on_node(shared_daemon_state, request).await,

        Any::CreateInvite(request) => {
            let invite = invites::create_invite(shared_daemon_state, request, root_key).await?;
            Ok(encode_response::<CreateInvite>(&invite)?)
        }
        Any::CancelInvite(request) => {
            handle_mutating_request(shared_daemon_state, request, root_key).await
        }
        Any::ApplyPolicy(request) => {
            handle_mutating_request(shared_daemon_state, request, root_key).await
        }
        Any::RevertPolicy(request) => {
            handle_mutating_request(shared_daemon_state, request, root_key).await
        }
        Any::ClearPolicy(request) => {
            handle_mutating_request(shared_daemon_state, request, root_key).await
        }
        Any::RevokeMember(request) => {
            handle_mutating_request(shared_daemon_state, request, root_key).await
        }
        Any::RevokeMembers(request) => {
            handle_mutating_request(shared_daemon_state, request, root_key).await
        }
        Any::SealGroups(request) => {
            handle_mutating_request(shared_daemon_state, request, root_key).await
        }
        Any::RequireFeatures(request) => {
            handle_mutating_request(shared_daemon_state, request, root_key).await
        }
        Any::ForgetRootKey(request) => {
            handle_mutating_request(shared_daemon_state, request, root_key).await
        }

        Any::ReadmitMember(request) => {
            handle_state_change_and_reconcile_host(shared_daemon_state, request, root_key).await
        }
        Any::PromoteMember(request) => {
            handle_state_change_and_reconcile_host(shared_daemon_state, request, root_key).await
        }
        Any::DemoteMember(request) => {
            handle_state_change_and_reconcile_host(shared_daemon_state, request, root_key).await
        }
        Any::ExtendMember(request) => {
            handle_state_change_and_reconcile_host(shared_daemon_state, request, root_key).await
        }
        Any::RenameMember(request) => {
            handle_state_change_and_reconcile_host(shared_daemon_state, request, root_key).await
        }
        Any::TagMember(request) => {
            handle_state_change_and_reconcile_host(shared_daemon_state, request, root_key).await
        }
        Any::ApproveRoutes(request) => {
            handle_state_change_and_reconcile_host(shared_daemon_state, request, root_key).await
        }
        Any::WithdrawRoutes(request) => {
            handle_state_change_and_reconcile_host(shared_daemon_state, request, root_key).await
        }

        // The control server acts on `Subscribe`, `Capture` and `Stop` after it has sent the
        // response.
        Any::Subscribe(Subscribe {}) => Ok(encode_response::<Subscribe>(&())?),
        Any::Capture(Capture {}) => Ok(encode_response::<Capture>(&())?),
        Any::Stop(Stop {}) => Ok(encode_response::<Stop>(&())?),
    }
}

async fn handle_in_daemon<R: DaemonHandler>(
    shared_daemon_state: &SharedDaemonState,
    api_request: R,
) -> anyhow::Result<String> {
    Ok(encode_response::<R>(
        &api_request.handle_request(shared_daemon_state).await?,
    )?)
}

async fn handle_on_node<R: NodeRequestHandler>(
    shared_daemon_state: &SharedDaemonState,
    api_request: R,
) -> anyhow::Result<String> {
    let api_response = shared_daemon_state
        .node_handle
        .query_node(|node, now| execute_on_node(node, now, api_request, None));
    Ok(encode_response::<R>(&api_response.await??)?)
}

async fn handle_mutating_request<R: NodeRequestHandler>(
    shared_daemon_state: &SharedDaemonState,
    api_request: R,
    root_key: Option<EncodedRootKey>,
) -> anyhow::Result<String> {
    Ok(encode_response::<R>(
        &commit_state_change(shared_daemon_state, api_request, root_key).await?,
    )?)
}

/// Executes a request that changes the stored state, and waits until the host's routes and DNS
/// names reflect the change.
async fn handle_state_change_and_reconcile_host<R: NodeRequestHandler>(
    shared_daemon_state: &SharedDaemonState,
    api_request: R,
    root_key: Option<EncodedRootKey>,
) -> anyhow::Result<String> {
    let response_line = handle_mutating_request(shared_daemon_state, api_request, root_key).await?;
    shared_daemon_state
        .reconciler_state
        .wait_until_reconciled()
        .await;
    Ok(response_line)
}
