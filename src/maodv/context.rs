//! The state that all groups share, and the events that they queue.

use std::collections::VecDeque;
use std::net::IpAddr;

use crate::aodv::context::{RoutingContext, RoutingSendMode};
use crate::aodv::request_table::RouteRequestTable;
use crate::wire::NodeId;
use crate::wire::routing::{ActivationAction, MulticastActivation, RoutingMessage};

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum MaodvEvent {
    /// Tree discovery for this group has ended, so its pending packets can be sent or dropped.
    DiscoveryFinished(IpAddr),
    /// A new upstream link has replaced a broken one.
    TreeRepaired,
    NeighbourDiscoveryNeeded,
    /// The link to this neighbour may lead to a better parent, so its figures must be current.
    SurveyNeeded(NodeId),
}

/// The routing context and shared multicast state that the methods of a group entry borrow.
pub struct GroupContext<'a, 'b> {
    pub routing_cx: &'a mut RoutingContext<'b>,
    pub shared_state: &'a mut MaodvSharedState,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct MaodvSharedState {
    pub request_table: RouteRequestTable,
    pub activation_serial: u64,
    pub pending_events: VecDeque<MaodvEvent>,
}

impl GroupContext<'_, '_> {
    pub fn send_activation(
        &mut self,
        neighbour_id: NodeId,
        group_address: IpAddr,
        activation_action: ActivationAction,
    ) {
        self.shared_state.activation_serial += 1;
        self.routing_cx.send_to_neighbour(
            neighbour_id,
            RoutingMessage::Activation(MulticastActivation {
                group: group_address,
                serial_number: self.shared_state.activation_serial,
                activation_action,
            }),
        );
    }

    /// Sends the same activation to every neighbour.
    pub fn send_activation_to_all(
        &mut self,
        group_address: IpAddr,
        activation_action: ActivationAction,
    ) {
        self.shared_state.activation_serial += 1;
        let activation_message = MulticastActivation {
            group: group_address,
            serial_number: self.shared_state.activation_serial,
            activation_action,
        };
        let neighbour_ids = self.routing_cx.select_recipients(None, |_, _| true);
        self.routing_cx.flood_message(
            neighbour_ids,
            RoutingSendMode::UnicastNow,
            RoutingMessage::Activation(activation_message),
        );
    }
}
