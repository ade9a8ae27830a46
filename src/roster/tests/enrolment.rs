//! Tests of invites, join requests and pairing codes.

use super::*;

#[test]
fn join_refusal_reports_correct_reason() {
    let (mut ana, rng) = create_test_network("10.87.0.0/16");
    let rng = &mut { rng };
    let invite_token = ana
        .create_invite(build_invite_options(1, false), Vec::new(), 0, rng)
        .unwrap();
    assert_eq!(
        join_with_token(&mut ana, &invite_token, "ANA", 0, rng).err(),
        Some(JoinRefusal::NameTaken)
    );
    assert_eq!(
        join_with_token(&mut ana, &invite_token, "ben", 100, rng).err(),
        Some(JoinRefusal::InviteExpired)
    );
    let ben = join_with_token(&mut ana, &invite_token, "ben", 99, rng).unwrap();
    assert_eq!(
        ben.get_local_member().enrolment_grant.tags,
        [parse_roster_name("lab")]
    );
    assert_eq!(ben.initial_mesh_key, ana.initial_mesh_key);
    assert_eq!(
        join_with_token(&mut ana, &invite_token, "cy", 0, rng).err(),
        Some(JoinRefusal::InviteUsed)
    );
    ana.invites[0].is_cancelled = true;
    assert_eq!(
        join_with_token(&mut ana, &invite_token, "cy", 0, rng).err(),
        Some(JoinRefusal::InviteCancelled)
    );
}

#[test]
fn lost_join_response_consumes_no_invite_use_and_replayed_request_is_ignored() {
    let (mut ana, mut rng) = create_test_network("10.87.0.0/16");
    let invite_token = ana
        .create_invite(build_invite_options(1, false), Vec::new(), 0, &mut rng)
        .unwrap();
    let mut ben = Joiner::new(invite_token, parse_roster_name("ben"), &mut rng);
    let (_, first_request) =
        decrypt_join_request(&ana.roster, &ben.create_join_request(&mut rng)).unwrap();
    assert!(
        ana.process_join_request_without_storage(&first_request, 0, &mut rng)
            .unwrap()
            .added_records
            .len()
            == 1
    );
    assert!(
        ana.process_join_request_without_storage(&first_request, 0, &mut rng)
            .is_none()
    );
    let (_, second_request) =
        decrypt_join_request(&ana.roster, &ben.create_join_request(&mut rng)).unwrap();
    let join_decision = ana
        .process_join_request_without_storage(&second_request, 0, &mut rng)
        .unwrap();
    assert!(join_decision.added_records.is_empty());
    assert!(
        ben.handle_join_response(&join_decision.response_datagram)
            .unwrap()
            .is_ok()
    );
}

#[test]
fn join_is_refused_when_address_range_is_full() {
    let (mut ana, mut rng) = create_test_network("10.87.0.0/29");
    let invite_token = ana
        .create_invite(build_invite_options(9, false), Vec::new(), 0, &mut rng)
        .unwrap();
    let join_refusals: Vec<_> = (0..5)
        .map(|joiner_number| {
            join_with_token(
                &mut ana,
                &invite_token,
                &format!("n{joiner_number}"),
                0,
                &mut rng,
            )
            .err()
        })
        .collect();
    assert_eq!(
        join_refusals,
        [None, None, None, None, Some(JoinRefusal::NoFreeAddress)]
    );
}

#[test]
fn only_admins_enrol_members_and_only_founder_appoints_admins() {
    let (mut ana, mut rng) = create_test_network("10.87.0.0/16");
    let mut ben = enrol_member(&mut ana, "ben", true, &mut rng);
    let mut member_cy = enrol_member(&mut ben, "cy", false, &mut rng);
    let get_invite_error = |membership: &mut LocalMembership, is_admin_invite| {
        membership
            .create_invite(
                build_invite_options(1, is_admin_invite),
                Vec::new(),
                0,
                &mut SecureRng::seed_from_u64(0),
            )
            .unwrap_err()
    };
    assert_eq!(
        get_invite_error(&mut ben, true),
        AdminError::RootKeyRequired
    );
    assert_eq!(
        get_invite_error(&mut member_cy, false),
        AdminError::NotAnAdmin
    );

    let non_member_identity = NodeIdentity::from_seed(rng.generate_secret());
    let member_grant = MemberGrant {
        public_keys: non_member_identity.public_keys(),
        name: parse_roster_name("eve"),
        is_admin: true,
        ..(*member_cy.get_local_member().enrolment_grant).clone()
    };
    let member_record_body = RecordBody::Member(member_grant.into());
    let root_public_key = ana.roster.root_public_key;
    ana.roster
        .merge_records(&list_encoded_records(&member_cy.roster));
    for signer_id in [
        member_cy.local_identity.node_id,
        ben.local_identity.node_id,
        ROOT_SIGNER_ID,
    ] {
        let forged_record = RosterRecord::sign_unstamped(
            &member_record_body,
            signer_id,
            &member_cy.local_identity.signing_key,
            &root_public_key,
        );
        let merge_result = ana.roster.merge_records(&[forged_record]);
        assert_eq!(
            merge_result.last_rejection,
            Some(RecordRejection::Unauthorised)
        );
    }
    let unauthorised_admin_grant = RosterRecord::sign_unstamped(
        &member_record_body,
        ben.local_identity.node_id,
        &ben.local_identity.signing_key,
        &root_public_key,
    );
    ana.roster.merge_records(&[unauthorised_admin_grant]);
    assert!(
        !ana.roster
            .get_active_member(non_member_identity.node_id)
            .unwrap()
            .is_admin()
    );
}

#[test]
fn named_invite_admits_only_its_name_and_cannot_be_created_for_taken_name() {
    let (mut ana, mut rng) = create_test_network("10.87.0.0/16");
    let build_named_invite_options = |member_name| InviteOptions {
        privileges: InvitePrivileges {
            name: Some(parse_roster_name(member_name)),
            ..InvitePrivileges::default()
        },
        ..build_invite_options(1, false)
    };
    assert_eq!(
        ana.create_invite(build_named_invite_options("ana"), Vec::new(), 0, &mut rng),
        Err(AdminError::InviteNameInUse(parse_roster_name("ana")))
    );
    let invite_token = ana
        .create_invite(build_named_invite_options("ben"), Vec::new(), 0, &mut rng)
        .unwrap();
    assert_eq!(
        InviteToken::extract_from_text(&invite_token.encode())
            .unwrap()
            .required_joiner_name,
        Some(parse_roster_name("ben"))
    );
    assert_eq!(
        join_with_token(&mut ana, &invite_token, "cy", 0, &mut rng).err(),
        Some(JoinRefusal::WrongName)
    );
    let unnamed_invite_token = ana
        .create_invite(build_invite_options(1, false), Vec::new(), 0, &mut rng)
        .unwrap();
    assert_eq!(
        join_with_token(&mut ana, &unnamed_invite_token, "ben", 0, &mut rng).err(),
        Some(JoinRefusal::NameReserved)
    );
    assert!(join_with_token(&mut ana, &invite_token, "ben", 0, &mut rng).is_ok());
}

#[test]
fn key_whose_id_collides_with_member_or_root_is_refused() {
    let (mut ana, mut rng) = create_test_network("10.87.0.0/16");
    ana.create_invite(build_invite_options(9, false), Vec::new(), 0, &mut rng)
        .unwrap();
    let node_public_keys = NodeIdentity::from_seed(rng.generate_secret()).public_keys();
    for colliding_id in [ana.local_identity.node_id, ROOT_SIGNER_ID] {
        let join_request = enrol::JoinRequestPayload {
            features: crate::wire::features::FeatureSet::all_supported(),
            joiner_id: colliding_id,
            public_keys: node_public_keys,
            requested_name: parse_roster_name("eve"),
            attempt_number: 1,
        };
        assert_eq!(
            ana.enrol_joiner(0, join_request, 0, &mut |_| Ok(())),
            Err(JoinRefusal::InvalidKey)
        );
    }
}

#[test]
fn first_release_invite_cannot_claim_name_freed_by_admin_revocation() {
    let (mut ana, mut rng) = create_test_network("10.87.0.0/16");
    enrol_member(&mut ana, "ben", true, &mut rng);
    let invite_token = ana
        .create_invite(build_invite_options(1, false), Vec::new(), 0, &mut rng)
        .unwrap();
    ana.invites.iter_mut().for_each(|invite| invite.serial = 0);
    ana.roster.merge_records(
        &ana.sign_policy("allow = [{ from = ['cy'], to = ['ana'] }]")
            .unwrap(),
    );
    ana.roster.merge_records(
        &ana.sign_revocation(&parse_roster_name("ben"), true)
            .unwrap()
            .0,
    );
    ana.infer_freed_names();
    assert_eq!(
        join_with_token(&mut ana, &invite_token, "cy", 0, &mut rng).err(),
        Some(JoinRefusal::NameFreedAfterInvite)
    );
}

#[test]
fn pairing_resists_eavesdropper_and_fake_inviter_and_counts_each_wrong_code_once() {
    use pairing::{
        InvitePairing, PairingClient, PairingClientAction, PairingMessage, PairingRejection,
        PairingServer,
    };
    use pairing_code::PairingCode;
    let (mut ana, mut rng) = create_test_network("10.87.0.0/16");
    let invite_token = ana
        .create_invite(build_invite_options(1, false), Vec::new(), 0, &mut rng)
        .unwrap();
    let [correct_code, wrong_code] = [(); 2].map(|()| PairingCode::new(9, &mut rng));
    let mut invite_pairing = InvitePairing {
        code: correct_code,
        token: invite_token.encode(),
        wrong_tries: 0,
    };
    let mut pairing_server = PairingServer::default();
    let mut respond_as_inviter = |datagram: &[u8], rng: &mut SecureRng| {
        let response = pairing_server.handle_message(
            &mut invite_pairing,
            &PairingMessage::parse(datagram).unwrap().1,
            rng,
        );
        (response.unwrap().to_bytes(9), invite_pairing.wrong_tries)
    };
    let mut wrong_code_client = PairingClient::new(wrong_code, &mut rng);
    for _ in 0..3 {
        let Some(PairingClientAction::Send(proof_datagram)) = wrong_code_client.handle_datagram(
            &respond_as_inviter(&wrong_code_client.build_start_datagram(), &mut rng).0,
        ) else {
            panic!()
        };
        let (refusal, failed_attempts) = respond_as_inviter(&proof_datagram, &mut rng);
        assert!(matches!(
            (wrong_code_client.handle_datagram(&refusal), failed_attempts),
            (
                Some(PairingClientAction::Rejected(PairingRejection::WrongCode)),
                1
            )
        ));
    }
    let mut pairing_client = PairingClient::new(correct_code, &mut rng);
    let (key_share, _) = respond_as_inviter(&pairing_client.build_start_datagram(), &mut rng);
    let Some(PairingClientAction::Send(proof_datagram)) =
        pairing_client.handle_datagram(&key_share)
    else {
        panic!()
    };
    let (encrypted_invite, _) = respond_as_inviter(&proof_datagram, &mut rng);
    assert!(
        matches!(pairing_client.handle_datagram(&encrypted_invite), Some(PairingClientAction::Invited(received_token)) if received_token == invite_token)
    );
    // An eavesdropper cannot decrypt a recorded exchange, even if it knows the code.
    let mut eavesdropping_client = PairingClient::new(correct_code, &mut rng);
    assert!(
        eavesdropping_client.handle_datagram(&key_share).is_some()
            && eavesdropping_client
                .handle_datagram(&encrypted_invite)
                .is_none()
    );
    let mut client_accepts_fake_share = || {
        let mut invite_pairing = InvitePairing {
            code: wrong_code,
            token: String::new(),
            wrong_tries: 0,
        };
        let pairing_start_message = PairingMessage::parse(&pairing_client.build_start_datagram())
            .unwrap()
            .1;
        let fake_server_response = PairingServer::default().handle_message(
            &mut invite_pairing,
            &pairing_start_message,
            &mut rng,
        );
        pairing_client
            .handle_datagram(&fake_server_response.unwrap().to_bytes(9))
            .is_some()
    };
    assert_eq!(
        [(); 4].map(|()| client_accepts_fake_share()),
        [true, true, false, false]
    );
}

#[test]
fn named_invite_for_freed_name_is_refused_with_invited_name_taken() {
    let (mut ana, mut rng) = create_test_network("10.87.0.0/16");
    enrol_member(&mut ana, "ben", false, &mut rng);
    let invite_options = InviteOptions {
        privileges: ana
            .build_replacement_privileges(&parse_roster_name("ben"), None)
            .unwrap(),
        ..build_invite_options(1, false)
    };
    let invite_token = ana
        .create_invite(invite_options, Vec::new(), 0, &mut rng)
        .unwrap();
    let (revocation, _) = ana
        .sign_revocation(&parse_roster_name("ben"), false)
        .unwrap();
    ana.roster.merge_atomically(&revocation).unwrap();
    assert_eq!(
        join_with_token(&mut ana, &invite_token, "ben", 0, &mut rng).err(),
        Some(JoinRefusal::InvitedNameTaken)
    );
}

#[test]
fn cloned_rng_state_does_not_predict_invite_secrets_or_pairing_codes() {
    let (ana, _) = create_test_network("10.87.0.0/16");
    let generate_invite_secret = |rng: &mut SecureRng| {
        let invite_token =
            ana.clone()
                .create_invite(build_invite_options(1, false), Vec::new(), 0, rng);
        invite_token.unwrap().invite_secret
    };
    let mut rng = SecureRng::from_entropy(crate::crypto::random::tests::generate_stub_entropy);
    assert_ne!(
        generate_invite_secret(&mut rng.clone()),
        generate_invite_secret(&mut rng)
    );
    let generate_code_password =
        |rng: &mut SecureRng| pairing_code::PairingCode::new(7, rng).to_password();
    assert_ne!(
        generate_code_password(&mut rng.clone()),
        generate_code_password(&mut rng)
    );
}
