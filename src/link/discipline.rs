//! A link's transmission discipline, which decides when its data frames are sent and how their
//! losses are recovered.

use super::congestion::controller::CongestionController;
use super::path::endpoint::Endpoint;
use super::radio::pacing::RadioPacer;

/// A link starts as `Plain` or `Stream`, according to its transport. Only a `Plain` link becomes
/// `Radio` or `CongestionControlled`.
#[derive(Default)]
pub enum LinkTransmissionMode {
    /// Frames are sent immediately. Lost frames are retransmitted, except those of bulk TCP
    /// transfers.
    #[default]
    Plain,
    /// The link is on a radio interface that is losing frames, so payloads are bundled and paced.
    /// After a path switch, the link stays in this state until the radio scheduler has drained the
    /// pacer.
    Radio(Box<RadioPacer>),
    /// Frames are sent immediately, and the transport has its own retransmission and congestion
    /// control.
    StreamTransport,
    /// Data frames wait in a fair queue for the congestion window, and lost ones are retransmitted.
    CongestionControlled(Box<CongestionController>),
}

impl LinkTransmissionMode {
    /// Returns the discipline of a link over `path` that is neither paced nor congestion-controlled.
    pub fn default_for_endpoint(link_endpoint: Endpoint) -> Self {
        if link_endpoint.transport_kind.is_reliable() {
            Self::StreamTransport
        } else {
            Self::Plain
        }
    }

    pub fn is_paced(&self) -> bool {
        matches!(self, Self::Radio(_))
    }

    pub fn is_congestion_controlled(&self) -> bool {
        matches!(self, Self::CongestionControlled(_))
    }

    /// Returns whether a frame may be sent without waiting for a pacer or a congestion window.
    pub fn sends_immediately(&self) -> bool {
        matches!(self, Self::Plain | Self::StreamTransport)
    }

    pub fn pacer_mut(&mut self) -> Option<&mut RadioPacer> {
        match self {
            Self::Radio(pacer) => Some(pacer),
            _ => None,
        }
    }

    pub fn congestion_controller(&self) -> Option<&CongestionController> {
        match self {
            Self::CongestionControlled(congestion_controller) => Some(congestion_controller),
            _ => None,
        }
    }

    pub fn congestion_controller_mut(&mut self) -> Option<&mut CongestionController> {
        match self {
            Self::CongestionControlled(congestion_controller) => Some(congestion_controller),
            _ => None,
        }
    }
}
