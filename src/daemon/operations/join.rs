//! Joins an existing network with an invite or a pairing code.

use anyhow::{Context, ensure};

use super::new_node::{self, NewMembership, NewNodePlan, NodeOptions};
use super::progress::{OperationStage, ProgressCallback, ProgressEvent, run_stage};
use super::{repeat, up, wifi};
use crate::api::config::{NodeConfig, PeerAddress};
use crate::api::error::{ApiError, ErrorCode};
use crate::api::error_report::ErrorReport;
use crate::api::remedy::RemedyAction;
use crate::api::wifi::WifiStatus;
use crate::daemon::control::client;
use crate::daemon::store::StateStore;
use crate::daemon::store::directories::NodeDirectories;
use crate::daemon::wifi::search::HotspotSearch;
use crate::daemon::wifi::ssid::SsidCodec;
use crate::daemon::{self, enrol};
use crate::os::clock;
use crate::os::udp::UdpSocketSet;
use crate::roster::enrol::Joiner;
use crate::roster::keys::derive_network_fingerprint;
use crate::roster::membership::LocalMembership;
use crate::roster::name::Name;
use crate::roster::pairing::PAIRING_CODE_LIFETIME_SECONDS;
use crate::roster::pairing_code::PairingCode;
use crate::roster::token::InviteToken;
use crate::time::{Duration, seconds};

pub struct JoinOptions {
    /// A pairing code, or text that contains an invite.
    pub invite_text: String,
    /// This node's name. The default is the name in the invite, or else a name derived from the
    /// host name.
    pub node_name: Option<Name>,
    /// Addresses of members to try in addition to those in the invite and the config.
    pub peers: Vec<PeerAddress>,
    /// How long to wait for the inviter's response.
    pub timeout: Duration,
    /// Whether to start another attempt after each timeout, with the host's current addresses. A
    /// pairing code is retried only for its lifetime.
    pub retry_after_timeout: bool,
    pub node_options: NodeOptions,
    pub start_daemon: bool,
    /// Whether to enrol through a member's hotspot, and leave the card to the daemon afterwards. It
    /// requires `start_daemon`.
    pub use_wifi: bool,
}

pub struct JoinResult {
    pub membership: NewMembership,
    /// Whether the daemon was started, has a link and has synchronised its roster.
    pub is_linked: bool,
    /// Set if the daemon controls the Wi-Fi card.
    pub wifi_status: Option<WifiStatus>,
}

/// Enrols with the inviter and stores the membership. If this machine has joined with the same
/// invite or pairing code already, only its daemon is started.
pub fn join_network(
    directories: &NodeDirectories,
    join_options: JoinOptions,
    on_progress: &mut ProgressCallback,
) -> anyhow::Result<JoinResult> {
    let secret_digest = hash_invite_text(&join_options.invite_text)?;
    if let Some(join_result) = repeat_join(directories, &join_options, &secret_digest, on_progress)?
    {
        return Ok(join_result);
    }
    // The network's name is known only after enrolment, so the config for enrolment is planned with
    // a placeholder name.
    let plan_enrolment_config = || {
        NewNodePlan::new(directories, &join_options.node_options, &"joining".parse()?)
            .map(|node_plan| node_plan.config)
    };
    let firewall_rules = enrol::JoinerFirewallRules::default();
    let report_firewall_rules = |config: &NodeConfig, on_progress: &mut ProgressCallback| {
        if config.open_firewall {
            on_progress(ProgressEvent::OpeningFirewall(&firewall_rules));
        }
    };
    let start_hotspot_search = |invite_token: Option<&InviteToken>,
                                config: &NodeConfig,
                                on_progress: &mut ProgressCallback| {
        if !join_options.use_wifi {
            return Ok(None);
        }
        wifi::start_hotspot_search(
            invite_token,
            config.listen_port,
            join_options.timeout,
            on_progress,
        )
    };
    let mut hotspot_search = None;
    let is_pairing_code = PairingCode::looks_like_pairing_code(&join_options.invite_text);
    let invite_token = if is_pairing_code {
        let pairing_code = join_options.invite_text.parse()?;
        let config = plan_enrolment_config()?;
        hotspot_search = start_hotspot_search(None, &config, on_progress)?;
        run_stage(
            OperationStage::ContactingInviter,
            on_progress,
            |on_progress| {
                report_firewall_rules(&config, on_progress);
                let code_expiry = clock::now() + seconds(PAIRING_CODE_LIFETIME_SECONDS);
                let may_retry = || join_options.retry_after_timeout && clock::now() < code_expiry;
                retry_while_unreachable(may_retry, on_progress, || {
                    enrol::redeem_pairing_code(
                        pairing_code,
                        &config,
                        join_options.timeout,
                        &firewall_rules,
                    )
                })
            },
        )?
    } else {
        InviteToken::extract_from_text(&join_options.invite_text)?
    };
    new_node::require_not_member(directories, &invite_token.network_fingerprint)?;
    let mut joiner = create_joiner(&invite_token, join_options.node_name.as_ref())?;
    let mut config = plan_enrolment_config()?;
    config.peers.extend_from_slice(&join_options.peers);
    // Everything that could fail later is checked first, because enrolment consumes the invite.
    let udp_socket_set = if join_options.start_daemon {
        daemon::run_preflight_checks(&config)?
    } else {
        UdpSocketSet::listen(config.listen_port, false)?
    };
    directories.create_directories()?;
    StateStore::new(directories).check_writable()?;
    if !is_pairing_code {
        hotspot_search = start_hotspot_search(Some(&invite_token), &config, on_progress)?;
    } else if let Some(hotspot_search) = &hotspot_search {
        hotspot_search.restrict_to_network(SsidCodec(invite_token.network_fingerprint));
    }
    let persisted_state = run_stage(
        OperationStage::ContactingInviter,
        on_progress,
        |on_progress| {
            report_firewall_rules(&config, on_progress);
            // Every attempt uses the same `joiner`, so one whose response was lost does not enrol a
            // second key.
            let mut first_sockets = Some(udp_socket_set);
            retry_while_unreachable(
                || join_options.retry_after_timeout,
                on_progress,
                || {
                    let sockets = match first_sockets.take() {
                        Some(sockets) => sockets,
                        None => UdpSocketSet::listen(config.listen_port, false)?,
                    };
                    enrol::enrol_with_invite(
                        &invite_token,
                        &mut joiner,
                        &config,
                        sockets,
                        join_options.timeout,
                        &firewall_rules,
                    )
                },
            )
        },
    )?;

    let network_name = &persisted_state.membership.roster.network_definition.name;
    let new_membership = NewNodePlan::new(directories, &join_options.node_options, network_name)?
        .store_membership(&persisted_state)?;
    repeat::write_enrolment_record(&new_membership.directories, &secret_digest);
    on_progress(ProgressEvent::MembershipStored(&new_membership));
    let mut is_linked = false;
    let mut wifi_status = None;
    if join_options.start_daemon {
        let directories = &new_membership.directories;
        up::launch_daemon(directories, on_progress).map_err(|error| {
            // The new network may not be the one that the front end has selected, so the remedies are rendered here.
            let error_report = ErrorReport::from_error(
                &error.context("the membership is stored, but the daemon did not start"),
            )
            .with_action("start it again", RemedyAction::Up);
            error_report.into_rendered(&directories.get_command_formatter())
        })?;
        if let Some(association) = hotspot_search
            .map(HotspotSearch::into_association)
            .transpose()?
        {
            let result = wifi::hand_over_association(directories, association, on_progress);
            wifi_status =
                Some(result.context("the membership is stored, but its Wi-Fi did not start")?);
        }
        is_linked = run_stage(OperationStage::WaitingForLink, on_progress, |_| {
            up::wait_for_first_link(directories)
        })?;
    }
    Ok(JoinResult {
        membership: new_membership,
        is_linked,
        wifi_status,
    })
}

fn retry_while_unreachable<T>(
    may_retry: impl Fn() -> bool,
    on_progress: &mut ProgressCallback,
    mut run_attempt: impl FnMut() -> anyhow::Result<T>,
) -> anyhow::Result<T> {
    loop {
        match run_attempt() {
            Err(error)
                if client::get_error_code(&error) == ErrorCode::Unreachable && may_retry() =>
            {
                on_progress(ProgressEvent::RetryingEnrolment(&error));
            }
            result => return result,
        }
    }
}

/// Returns a digest of the secret in `invite_text`, which is independent of the text's formatting.
fn hash_invite_text(invite_text: &str) -> anyhow::Result<String> {
    Ok(if PairingCode::looks_like_pairing_code(invite_text) {
        repeat::hash_join_secret(&invite_text.parse::<PairingCode>()?.to_password())
    } else {
        repeat::hash_join_secret(&InviteToken::extract_from_text(invite_text)?.invite_secret)
    })
}

/// Returns whether `invite_text` is an invite to the network of `membership`, or `None` if it names
/// no network, as a pairing code does not.
fn is_invite_for_network(invite_text: &str, membership: &LocalMembership) -> Option<bool> {
    let invite_token = InviteToken::extract_from_text(invite_text).ok()?;
    Some(
        invite_token.network_fingerprint
            == derive_network_fingerprint(&membership.roster.root_public_key),
    )
}

/// Returns the result for the membership that was created with the same secret, if any. A
/// membership with no record of its secret matches every invite to its network.
fn repeat_join(
    directories: &NodeDirectories,
    join_options: &JoinOptions,
    secret_digest: &str,
    on_progress: &mut ProgressCallback,
) -> anyhow::Result<Option<JoinResult>> {
    let Some(enrolment) = repeat::list_enrolments(directories)
        .into_iter()
        .find(|enrolment| {
            let membership = &enrolment.initial_membership;
            match &enrolment.record_text {
                Some(record_text) => record_text == secret_digest,
                None => {
                    !membership.get_local_member().is_founder()
                        && is_invite_for_network(&join_options.invite_text, membership)
                            == Some(true)
                }
            }
        })
    else {
        return Ok(None);
    };
    let mut join_result = JoinResult {
        membership: enrolment
            .check_token_membership(join_options.node_name.as_ref(), &join_options.node_options)?,
        is_linked: false,
        wifi_status: None,
    };
    if join_options.start_daemon {
        join_result.wifi_status = enrolment.ensure_started(join_options.use_wifi, on_progress)?;
        join_result.is_linked = run_stage(OperationStage::WaitingForLink, on_progress, |_| {
            up::wait_for_first_link(&enrolment.directories)
        })?;
    }
    Ok(Some(join_result))
}

/// Fails if `invite_text` is an invite to another network than the one stored in `directories`.
pub fn require_same_network(
    directories: &NodeDirectories,
    invite_text: &str,
) -> anyhow::Result<()> {
    let membership = StateStore::new(directories).load_enrolled_membership()?;
    ensure!(
        is_invite_for_network(invite_text, &membership) != Some(false),
        ApiError::new(
            ErrorCode::MembershipExists,
            format!(
                "{} holds a member of another network than the invite's",
                directories.state_directory.display()
            )
        )
    );
    Ok(())
}

/// Checks that a daemon could run with `node_options`, for a caller that runs it after enrolment.
pub fn check_daemon_prerequisites(
    directories: &NodeDirectories,
    node_options: &NodeOptions,
) -> anyhow::Result<()> {
    let node_plan = NewNodePlan::new(directories, node_options, &"joining".parse()?)?;
    daemon::run_preflight_checks(&node_plan.config).map(drop)
}

fn create_joiner(
    invite_token: &InviteToken,
    requested_name: Option<&Name>,
) -> anyhow::Result<Joiner> {
    if let Some((requested_name, pinned_name)) =
        requested_name.zip(invite_token.required_joiner_name.as_ref())
    {
        ensure!(
            requested_name == pinned_name,
            "this invite is for {pinned_name}, not {requested_name}. Join without `--name`, or ask for another invite"
        );
    }
    let rng = &mut clock::create_rng();
    Ok(
        match requested_name.or(invite_token.required_joiner_name.as_ref()) {
            Some(node_name) => Joiner::new(invite_token.clone(), node_name.clone(), rng),
            None => Joiner::with_default_name(
                invite_token.clone(),
                new_node::get_default_node_name(),
                rng,
            ),
        },
    )
}
