//! Model checking with `stateright`, which runs the real routing code through every interleaving of
//! deliveries, losses, timers and faults on small networks.

use stateright::{Checker, Model, Property};

use super::fixture::RoutingFixture;
use crate::aodv::RoutingSettings;
use crate::time::seconds;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum ModelAction {
    DeliverMessage(usize),
    DropMessage(usize),
    FireTimer(usize),
    SendPacket(usize, usize),
    Disconnect(usize, usize),
    Connect(usize, usize),
    Restart(usize),
    LeaveGroup(usize),
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct ModelState {
    fixture: RoutingFixture,
    /// The scripted actions that have not yet occurred. Each occurs once, at any point.
    pending_actions: Vec<ModelAction>,
    remaining_losses: u8,
    remaining_timer_firings: u8,
}

struct RoutingNetworkModel {
    initial_state: ModelState,
    /// The group members that must converge on one tree from every state with no message in flight.
    group_member_indices: Vec<usize>,
}

impl Model for RoutingNetworkModel {
    type State = ModelState;
    type Action = ModelAction;

    fn init_states(&self) -> Vec<ModelState> {
        vec![self.initial_state.clone()]
    }

    fn actions(&self, model_state: &ModelState, enabled_actions: &mut Vec<ModelAction>) {
        let in_flight_messages = &model_state.fixture.in_flight_messages;
        let get_message_link_ends = |message_index: usize| {
            (
                in_flight_messages[message_index].0,
                in_flight_messages[message_index].1,
            )
        };
        for oldest_index in (0..in_flight_messages.len()).filter(|message_index| {
            *message_index == 0
                || get_message_link_ends(*message_index) != get_message_link_ends(message_index - 1)
        }) {
            enabled_actions.push(ModelAction::DeliverMessage(oldest_index));
            enabled_actions.extend(
                (model_state.remaining_losses > 0)
                    .then_some(ModelAction::DropMessage(oldest_index)),
            );
        }
        let is_timer_due = |node_index: &usize| {
            model_state.remaining_timer_firings > 0
                && model_state.fixture.get_node_next_deadline(*node_index)
                    < model_state.fixture.routers[*node_index].now + seconds(2)
        };
        enabled_actions.extend(
            (0..model_state.fixture.routers.len())
                .filter(is_timer_due)
                .map(ModelAction::FireTimer),
        );
        enabled_actions.extend(&model_state.pending_actions);
    }

    fn next_state(
        &self,
        model_state: &ModelState,
        model_action: ModelAction,
    ) -> Option<ModelState> {
        let mut next_model_state = model_state.clone();
        next_model_state
            .pending_actions
            .retain(|pending_action| *pending_action != model_action);
        match model_action {
            ModelAction::DeliverMessage(message_index) => {
                next_model_state.fixture.deliver_message(message_index)
            }
            ModelAction::DropMessage(message_index) => {
                next_model_state.remaining_losses -= 1;
                next_model_state
                    .fixture
                    .in_flight_messages
                    .remove(message_index);
            }
            ModelAction::FireTimer(node_index) => {
                next_model_state.remaining_timer_firings -= 1;
                next_model_state.fixture.fire_next_timer(node_index);
            }
            ModelAction::SendPacket(from_node, to_node) => {
                let _ = next_model_state.fixture.request_route(from_node, to_node);
            }
            ModelAction::Disconnect(a, b) => next_model_state.fixture.disconnect_nodes(a, b),
            ModelAction::Connect(a, b) => next_model_state.fixture.connect_nodes(a, b),
            ModelAction::Restart(node_index) => next_model_state.fixture.restart_node(node_index),
            ModelAction::LeaveGroup(node_index) => next_model_state
                .fixture
                .set_group_membership(node_index, false),
        }
        Some(next_model_state)
    }

    /// `stateright` is sound only for safety properties, so convergence is checked by running each
    /// quiescent state forward in time.
    fn properties(&self) -> Vec<Property<Self>> {
        let converges_to_single_tree = |network_model: &Self, model_state: &ModelState| {
            network_model.group_member_indices.is_empty()
                || !model_state.pending_actions.is_empty()
                || !model_state.fixture.in_flight_messages.is_empty()
                || {
                    let mut fixture = model_state.fixture.clone();
                    fixture.run_for(seconds(20), |_| false);
                    fixture.has_single_tree(&network_model.group_member_indices)
                }
        };
        vec![
            Property::always("loop free", |_, model_state: &ModelState| {
                model_state.fixture.is_loop_free()
            }),
            Property::always("one tree", converges_to_single_tree),
        ]
    }
}

/// The number of messages that may be lost, and of timers that may fire, in one execution.
struct ModelCheckFaultBudget {
    max_losses: u8,
    max_timer_firings: u8,
}

/// Runs the model checker. Returns the number of states explored, or the actions that violate a
/// property.
fn check_model(
    fixture: RoutingFixture,
    scripted_actions: &[ModelAction],
    ModelCheckFaultBudget {
        max_losses,
        max_timer_firings: max_timers,
    }: ModelCheckFaultBudget,
    group_member_indices: &[usize],
) -> Result<usize, String> {
    let network_model = RoutingNetworkModel {
        initial_state: ModelState {
            fixture,
            pending_actions: scripted_actions.to_vec(),
            remaining_losses: max_losses,
            remaining_timer_firings: max_timers,
        },
        group_member_indices: group_member_indices.to_vec(),
    };
    let model_checker = network_model
        .checker()
        .finish_when(stateright::HasDiscoveries::Any)
        .spawn_dfs()
        .join();
    match model_checker.discoveries().into_iter().next() {
        Some((property_name, counterexample_path)) => Err(format!(
            "{property_name}: {:?}",
            counterexample_path.into_actions()
        )),
        None => Ok(model_checker.unique_state_count()),
    }
}

#[track_caller]
fn assert_properties_hold(result: Result<usize, String>) {
    let explored_state_count = result.unwrap();
    println!("{explored_state_count} states");
    assert!(
        explored_state_count > 100,
        "only {explored_state_count} states were reached"
    );
}

/// Checks a lollipop topology, a triangle with a tail, in which a request can return to a node that
/// has already forwarded it.
fn check_lollipop_topology(uses_draft_loop_free_rule: bool) -> Result<usize, String> {
    let fixture = RoutingFixture::new(
        5,
        &[(0, 1), (1, 2), (2, 3), (3, 1)],
        RoutingSettings {
            draft_loop_free: uses_draft_loop_free_rule,
            ..RoutingSettings::default()
        },
    );
    let mut fixture = fixture;
    // Unequal link costs prevent any copy of the route request from being suppressed as redundant.
    fixture.routers[1]
        .neighbours
        .get_mut(&super::fixture::to_node_id(3))
        .unwrap()
        .link_cost *= 5;
    fixture.routers[3]
        .neighbours
        .get_mut(&super::fixture::to_node_id(1))
        .unwrap()
        .link_cost *= 5;
    check_model(
        fixture,
        &[ModelAction::SendPacket(0, 4), ModelAction::Disconnect(0, 1)],
        ModelCheckFaultBudget {
            max_losses: 0,
            max_timer_firings: 3,
        },
        &[],
    )
}

#[test]
fn unicast_routes_are_loop_free_in_every_interleaving() {
    assert_properties_hold(check_lollipop_topology(false));
    let create_ring_topology = || {
        RoutingFixture::new(
            4,
            &[(0, 1), (1, 2), (2, 3), (3, 0)],
            RoutingSettings {
                reply_ack: false,
                ..RoutingSettings::default()
            },
        )
    };
    assert_properties_hold(check_model(
        create_ring_topology(),
        &[ModelAction::SendPacket(0, 2), ModelAction::Disconnect(1, 2)],
        ModelCheckFaultBudget {
            max_losses: 1,
            max_timer_firings: 1,
        },
        &[],
    ));
    assert_properties_hold(check_model(
        create_ring_topology(),
        &[ModelAction::SendPacket(0, 2), ModelAction::Restart(1)],
        ModelCheckFaultBudget {
            max_losses: 1,
            max_timer_firings: 0,
        },
        &[],
    ));
}

#[test]
fn aodv_draft_loop_freedom_rule_permits_routing_loop() {
    assert!(
        check_lollipop_topology(true)
            .unwrap_err()
            .starts_with("loop free")
    );
}

/// Creates a network in which the nodes at `group_member_indices` have joined the group in order and
/// formed its tree. The first member is the leader.
fn create_fixture_with_tree(
    node_count: usize,
    linked_node_pairs: &[(usize, usize)],
    group_member_indices: &[usize],
) -> RoutingFixture {
    let mut fixture =
        RoutingFixture::new(node_count, linked_node_pairs, RoutingSettings::default());
    for member_node_index in group_member_indices {
        fixture.set_group_membership(*member_node_index, true);
        fixture.run_for(seconds(10), |_| false);
    }
    fixture
}

#[test]
fn multicast_tree_repair_converges_to_single_tree() {
    let fixture = create_fixture_with_tree(4, &[(0, 1), (1, 2), (2, 3), (3, 0)], &[0, 1, 2]);
    assert_properties_hold(check_model(
        fixture,
        &[ModelAction::Disconnect(0, 1)],
        ModelCheckFaultBudget {
            max_losses: 1,
            max_timer_firings: 1,
        },
        &[0, 1, 2],
    ));
}

#[test]
fn group_leader_change_converges_to_single_multicast_tree() {
    let create_triangle_topology =
        || create_fixture_with_tree(3, &[(0, 1), (1, 2), (2, 0)], &[0, 1, 2]);
    assert_properties_hold(check_model(
        create_triangle_topology(),
        &[ModelAction::LeaveGroup(0), ModelAction::Disconnect(1, 2)],
        ModelCheckFaultBudget {
            max_losses: 1,
            max_timer_firings: 0,
        },
        &[1, 2],
    ));
    assert_properties_hold(check_model(
        create_triangle_topology(),
        &[ModelAction::Restart(0)],
        ModelCheckFaultBudget {
            max_losses: 1,
            max_timer_firings: 1,
        },
        &[1, 2],
    ));
}

#[test]
fn partition_merge_converges_to_single_multicast_tree() {
    assert_properties_hold(check_model(
        create_fixture_with_tree(4, &[(0, 1), (2, 3)], &[0, 1, 2, 3]),
        &[ModelAction::Connect(1, 2)],
        ModelCheckFaultBudget {
            max_losses: 2,
            max_timer_firings: 1,
        },
        &[0, 1, 2, 3],
    ));
    assert_properties_hold(check_model(
        create_fixture_with_tree(3, &[], &[0, 1, 2]),
        &[ModelAction::Connect(0, 1), ModelAction::Connect(1, 2)],
        ModelCheckFaultBudget {
            max_losses: 0,
            max_timer_firings: 0,
        },
        &[0, 1, 2],
    ));
}
