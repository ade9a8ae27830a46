//! Shared link-layer state, borrowed by per-peer handlers. Each component keeps its fields private
//! and is modified only through its methods.

mod output;

use super::path::underlay::UnderlayNetwork;
use super::radio::RadioChannelState;
use super::session::handshake::Handshaker;
use super::session::notice_limiter::RevocationNoticeLimiter;
use super::session::profile::LocalNodeProfile;
use crate::crypto::SecureRng;
use crate::roster::membership::LocalMembership;
use crate::time::Instant;

pub use output::LinkOutput;

#[derive(Clone, Copy)]
pub struct LinkSettings {
    /// If set, every link has the same cost. Otherwise a link's cost depends on its delay and loss.
    pub use_hop_count_metric: bool,
    pub beacons_enabled: bool,
    pub retransmission_enabled: bool,
    pub congestion_control_enabled: bool,
}

pub struct LinkContext<'a> {
    pub now: Instant,
    pub link_settings: LinkSettings,
    pub local_profile: &'a mut LocalNodeProfile,
    pub underlay_network: &'a mut UnderlayNetwork,
    pub handshaker: &'a mut Handshaker,
    pub revocation_notice_limiter: &'a mut RevocationNoticeLimiter,
    pub radio_channel: &'a mut RadioChannelState,
    pub link_output: &'a mut LinkOutput,
    pub rng: &'a mut SecureRng,
}

/// Owns the shared link-layer state that a [`LinkContext`] borrows.
pub struct CommonLinkLayerState {
    pub link_settings: LinkSettings,
    pub local_profile: LocalNodeProfile,
    pub underlay_network: UnderlayNetwork,
    pub handshaker: Handshaker,
    pub notice_limiter: RevocationNoticeLimiter,
    pub radio_channel: RadioChannelState,
    pub link_output: LinkOutput,
    pub rng: SecureRng,
}

impl CommonLinkLayerState {
    pub fn new(
        now: Instant,
        membership: &LocalMembership,
        listen_port: u16,
        mut rng: SecureRng,
    ) -> Self {
        Self {
            link_settings: LinkSettings {
                use_hop_count_metric: false,
                beacons_enabled: true,
                retransmission_enabled: true,
                congestion_control_enabled: true,
            },
            handshaker: Handshaker::new(membership, &mut rng),
            local_profile: LocalNodeProfile::new(membership, &mut rng),
            underlay_network: UnderlayNetwork::new(
                membership.roster.get_mesh_ranges(),
                listen_port,
            ),
            notice_limiter: RevocationNoticeLimiter::default(),
            radio_channel: RadioChannelState::default(),
            link_output: LinkOutput::new(now),
            rng,
        }
    }

    pub fn borrow_context(&mut self, now: Instant) -> LinkContext<'_> {
        LinkContext {
            now,
            link_settings: self.link_settings,
            local_profile: &mut self.local_profile,
            underlay_network: &mut self.underlay_network,
            handshaker: &mut self.handshaker,
            revocation_notice_limiter: &mut self.notice_limiter,
            radio_channel: &mut self.radio_channel,
            link_output: &mut self.link_output,
            rng: &mut self.rng,
        }
    }
}
