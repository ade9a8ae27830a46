//! Tests of pairing codes that members relay to the inviter.

use crate::link::Endpoint;
use crate::roster::enrol::{JoinRefusal, Joiner};
use crate::roster::invite::InviteOptions;
use crate::roster::membership::LocalMembership;
use crate::roster::pairing::{PairingClient, PairingClientAction, PairingRejection};
use crate::roster::pairing_code::PairingCode;
use crate::roster::token::InviteToken;
use crate::sim::SimWorld;
use crate::sim::tests::start_simulated_mesh;
use crate::time::{millis, seconds};

/// Sends `datagram` to the host at `host_index` from an unenrolled machine on that host's first
/// LAN, and returns the datagrams that any host sends to that machine within 500 ms.
pub fn exchange_datagram(world: &mut SimWorld, host_index: usize, datagram: &[u8]) -> Vec<Vec<u8>> {
    let std::net::IpAddr::V4(host_ip) = world.underlay_network.list_host_addresses(host_index)[0]
        .ip_with_prefix
        .addr()
    else {
        panic!("simulated hosts have IPv4 addresses");
    };
    let [first_octet, second_octet, third_octet, _] = host_ip.octets();
    let joiner_address = ([first_octet, second_octet, third_octet, 250], 9).into();
    world.captured_datagrams = Some(Vec::new());
    world.with_node(host_index, |node, now| {
        let source_endpoint = Endpoint::new_udp(joiner_address, Some(host_ip.into()));
        node.handle_datagram(now, source_endpoint, &mut datagram.to_vec())
    });
    world.run_for(millis(500));
    let datagrams = world.captured_datagrams.take().unwrap().into_iter();
    datagrams
        .filter(|(_, datagram)| datagram.destination_address == joiner_address)
        .map(|(_, datagram)| datagram.bytes)
        .collect()
}

/// Runs the joiner's side of enrolment through the host at `host_index`. Returns `None` if no
/// response arrives.
pub fn join_through_host(
    world: &mut SimWorld,
    host_index: usize,
    invite_token: InviteToken,
    joiner_name: &str,
) -> Option<Result<LocalMembership, JoinRefusal>> {
    let mut joiner = Joiner::new(invite_token, joiner_name.parse().unwrap(), &mut world.rng);
    (0..10).find_map(|_| {
        let join_request = joiner.create_join_request(&mut world.rng);
        let response_datagrams = exchange_datagram(world, host_index, &join_request);
        (response_datagrams.iter()).find_map(|response| joiner.handle_join_response(response))
    })
}

fn create_pairing_code(world: &mut SimWorld, max_uses: u32) -> PairingCode {
    let invite_options = InviteOptions {
        uses: max_uses,
        expires: u64::MAX,
        privileges: Default::default(),
    };
    let result = world.with_node(0, |node, now| {
        node.create_invite_with_code(now, invite_options, &[])
    });
    world.run_for(seconds(1));
    result.unwrap().unwrap().0
}

/// Runs the joiner's side of pairing through the host at `host_index`. Returns `None` if no
/// response arrives.
fn redeem_pairing_code(
    world: &mut SimWorld,
    host_index: usize,
    pairing_code: PairingCode,
) -> Option<Result<InviteToken, PairingRejection>> {
    let mut pairing_client = PairingClient::new(pairing_code, &mut world.rng);
    let mut pairing_request = pairing_client.build_start_datagram();
    loop {
        match pairing_client
            .handle_datagram(exchange_datagram(world, host_index, &pairing_request).first()?)?
        {
            PairingClientAction::Send(proof_datagram) => pairing_request = proof_datagram,
            PairingClientAction::Invited(invite_token) => return Some(Ok(invite_token)),
            PairingClientAction::Rejected(rejection) => return Some(Err(rejection)),
        }
    }
}

#[test]
fn multi_use_code_admits_one_joiner_at_each_distance_up_to_its_use_limit() {
    let mut world = start_simulated_mesh(1, &[(0, 1), (1, 2), (2, 3)]);
    let pairing_code = create_pairing_code(&mut world, 4);
    for host_index in (0..4).rev() {
        let invite_token = redeem_pairing_code(&mut world, host_index, pairing_code)
            .unwrap()
            .unwrap();
        let join_result = join_through_host(
            &mut world,
            host_index,
            invite_token,
            &format!("joiner{host_index}"),
        );
        assert!(join_result.unwrap().is_ok());
    }
    assert_eq!(
        world
            .get_running_node(3)
            .roster()
            .iter_active_members()
            .count(),
        8
    );
    assert_eq!(
        redeem_pairing_code(&mut world, 3, pairing_code),
        Some(Err(PairingRejection::AlreadyUsed))
    );
}

#[test]
fn three_wrong_guesses_through_different_relays_invalidate_multi_use_code() {
    let mut world = start_simulated_mesh(2, &[(0, 1), (1, 2), (2, 3)]);
    let pairing_code = create_pairing_code(&mut world, 20);
    let invite_token = redeem_pairing_code(&mut world, 2, pairing_code)
        .unwrap()
        .unwrap();
    assert!(
        join_through_host(&mut world, 2, invite_token, "first")
            .unwrap()
            .is_ok()
    );
    for host_index in 1..4 {
        let wrong_code = PairingCode::new(pairing_code.nameplate, &mut world.rng);
        assert_eq!(
            redeem_pairing_code(&mut world, host_index, wrong_code),
            Some(Err(PairingRejection::WrongCode))
        );
    }
    assert_eq!(
        redeem_pairing_code(&mut world, 3, pairing_code),
        Some(Err(PairingRejection::Invalidated))
    );
}

#[test]
fn members_relay_only_nameplates_of_unexpired_codes() {
    let mut world = start_simulated_mesh(3, &[(0, 1), (1, 2)]);
    let pairing_code = create_pairing_code(&mut world, 1);
    let unknown_pairing_code = PairingCode::new(pairing_code.nameplate + 1, &mut world.rng);
    assert_eq!(
        redeem_pairing_code(&mut world, 2, unknown_pairing_code),
        None
    );
    let count_inviters = |world: &SimWorld| {
        let roster = world.get_running_node(2).roster();
        roster.iter_pairing_inviters(pairing_code.nameplate).count()
    };
    assert_eq!(count_inviters(&world), 1);
    world.run_for(seconds(600));
    assert_eq!(count_inviters(&world), 0);
    assert_eq!(redeem_pairing_code(&mut world, 2, pairing_code), None);
}
