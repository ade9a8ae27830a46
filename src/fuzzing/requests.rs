//! Fuzz entry point for control socket requests, which are run on the node of a network's founder.

use crate::api::config::build_qos_constraints;
use crate::api::member_selector::MemberSelector;
use crate::api::protocol::{DecodedApiRequest, decode_request};
use crate::api::request::{AnyRequest, FindService, GetTopology, Ping, SetConfig};
use crate::daemon::control::handler::execute_on_node;
use crate::daemon::control::policy::PolicyChecker;
use crate::daemon::store::config_file::edit_config_text;
use crate::node::Node;
use crate::time::{Instant, millis};

/// Executes each line of `fuzz_input` that parses as a request, and returns the number of such
/// lines.
pub fn fuzz_control_requests(fuzz_input: &[u8]) -> usize {
    let input_text = String::from_utf8_lossy(fuzz_input);
    let decoded_requests: Vec<DecodedApiRequest> = input_text
        .lines()
        .filter_map(|line| decode_request(line.as_bytes()).ok())
        .collect();
    let request_count = decoded_requests.len();
    if request_count > 0 {
        let mut world = super::start_three_node_chain();
        for api_request in decoded_requests {
            world.with_node(0, |node, now| apply_control_request(node, now, api_request));
            world.run_for(millis(20));
        }
        world.get_running_node(0).get_status(world.now, "");
    }
    request_count
}

/// Makes the same calls on `node` as the daemon does for `api_request`, but without waiting for
/// results or accessing files.
fn apply_control_request(
    node: &mut Node,
    now: Instant,
    DecodedApiRequest {
        api_request: request,
        root_key,
    }: DecodedApiRequest,
) {
    match request {
        AnyRequest::Ping(Ping {
            member: MemberSelector::Name(member_name, _),
            max_delay,
            min_bandwidth,
            ..
        }) => {
            if let Some(target_node_id) = node
                .roster()
                .find_active_member_by_name(&member_name)
                .map(|member| member.id)
                .filter(|member_id| *member_id != node.id())
            {
                node.start_trace(
                    now,
                    1,
                    target_node_id,
                    build_qos_constraints(max_delay, min_bandwidth),
                    None,
                );
            }
        }
        AnyRequest::GetStatus(_) => _ = node.query_presence(now),
        AnyRequest::FindService(FindService { service }) => _ = node.discover_service(now, service),
        AnyRequest::GetTopology(GetTopology { group, .. }) => {
            let member_ids: Vec<_> = node
                .roster()
                .iter_active_members()
                .map(|member| member.id)
                .collect();
            member_ids
                .into_iter()
                .for_each(|member_id| node.query_topology(now, member_id, group, true));
        }
        AnyRequest::SetConfig(SetConfig { key, value }) => {
            if let Ok((_, config)) = edit_config_text("", &key, &value)
                && config.validate_against_roster(node.roster()).is_ok()
            {
                node.apply_config(now, config);
            }
        }
        AnyRequest::ListRoutes(request) => _ = execute_on_node(node, now, request, root_key),
        AnyRequest::ListMembers(request) => _ = execute_on_node(node, now, request, root_key),
        AnyRequest::ListInvites(request) => _ = execute_on_node(node, now, request, root_key),
        AnyRequest::FindMember(request) => _ = execute_on_node(node, now, request, root_key),
        AnyRequest::GetPolicy(request) => _ = execute_on_node(node, now, request, root_key),
        AnyRequest::CreateInvite(request) => _ = execute_on_node(node, now, request, root_key),
        AnyRequest::CancelInvite(request) => _ = execute_on_node(node, now, request, root_key),
        AnyRequest::ApplyPolicy(request) => _ = execute_on_node(node, now, request, root_key),
        AnyRequest::RevertPolicy(request) => _ = execute_on_node(node, now, request, root_key),
        AnyRequest::ClearPolicy(request) => _ = execute_on_node(node, now, request, root_key),
        AnyRequest::RevokeMember(request) => _ = execute_on_node(node, now, request, root_key),
        AnyRequest::SealGroups(request) => _ = execute_on_node(node, now, request, root_key),
        AnyRequest::RequireFeatures(request) => _ = execute_on_node(node, now, request, root_key),
        AnyRequest::ForgetRootKey(request) => _ = execute_on_node(node, now, request, root_key),
        AnyRequest::ReadmitMember(request) => _ = execute_on_node(node, now, request, root_key),
        AnyRequest::PromoteMember(request) => _ = execute_on_node(node, now, request, root_key),
        AnyRequest::DemoteMember(request) => _ = execute_on_node(node, now, request, root_key),
        AnyRequest::ExtendMember(request) => _ = execute_on_node(node, now, request, root_key),
        AnyRequest::GetHistory(request) => _ = execute_on_node(node, now, request, root_key),
        AnyRequest::RevokeMembers(request) => _ = execute_on_node(node, now, request, root_key),
        AnyRequest::RenameMember(request) => _ = execute_on_node(node, now, request, root_key),
        AnyRequest::TagMember(request) => _ = execute_on_node(node, now, request, root_key),
        AnyRequest::ApproveRoutes(request) => _ = execute_on_node(node, now, request, root_key),
        AnyRequest::WithdrawRoutes(request) => _ = execute_on_node(node, now, request, root_key),
        AnyRequest::CheckPolicy(request) => {
            _ = PolicyChecker::new(node, request)
                .map(|policy_checker| policy_checker.validate_and_evaluate_policy())
        }
        AnyRequest::ListGroups(_) => _ = node.report_groups(),
        _ => {}
    }
}

pub fn build_seed_inputs() -> Vec<Vec<u8>> {
    [
        ("list_members", "{}"),
        ("get_policy", "{}"),
        ("find_member", r#"{"member":"192.168.7.1","include_subnets":true}"#),
        ("ping", r#"{"member":"c","max_delay":"20ms","min_bandwidth":"1M"}"#),
        ("find_service", r#"{"service":"tcp/631"}"#),
        ("get_topology", r#"{"group":"239.1.2.3"}"#),
        ("check_policy", r#"{"text":"allow=[{from=['a'],to=['0.0.0.0/0']}]","flow":{"from":"a","to":"c","port":"tcp/22"}}"#),
        ("apply_policy", r#"{"text":"[[allow]]\nfrom=['*']\nto=['b']\nports=['icmp']"}"#),
        ("create_invite", r#"{"uses":1,"lifetime":"9s","tags":["t"],"member_lifetime":"5s","name":"d","endpoints":["hub:1"]}"#),
        ("revert_policy", "{}"),
        ("require_features", "{}"),
        ("cancel_invite", r#"{"id":"7"}"#),
        ("get_status", r#"{"wait_for_presence":true}"#),
        ("seal_groups", r#"{"groups":["239.9.0.0/16"],"sealed":true}"#),
        ("readmit_member", r#"{"member":"c"}"#),
        ("promote_member", r#"{"member":"b"}"#),
        ("demote_member", r#"{"member":"b"}"#),
        ("extend_member", r#"{"member":"c","expiry":"2127-03-31"}"#),
        ("get_history", r#"{"member":"b"}"#),
        ("revoke_members", r#"{"members":["c"],"tags":["t"]}"#),
        ("create_invite", r#"{"address":"10.87.0.9"}"#),
        ("rename_member", r#"{"member":"c","new_name":"cy"}"#),
        ("tag_member", r#"{"member":"a","add":["t"]}"#),
        ("create_invite", r#"{"endpoints":["wss://hub"],"replace":"b","pairing_code":true}"#),
        ("revoke_member", r#"{"member":"b","with_members":false}"#),
        ("approve_routes", r#"{"member":"b","prefixes":["0.0.0.0/0"]}"#),
        ("set_config", r#"{"key":"routing.jitter","value":"10ms"}"#),
    ]
    .map(|(method, params)| format!(r#"{{"version":1,"method":"{method}","params":{params}}}"#).into_bytes())
    .into()
}
