use super::keys::{self, SessionKeys};
use super::sessions::{EncryptedSession, PeerSessions, RemoteSessionParams};
use crate::crypto::SecretKeyBytes;
use crate::crypto::aead::SessionCipherAlgorithm;
use crate::crypto::noise::HandshakeRole;
use crate::drop::DropReason;
use crate::time::Instant;
use crate::wire::NodeId;
use crate::wire::frame::{FrameType, PayloadKind, RouteHeader, SealedFrameHeader};
use crate::wire::hello::HelloMessage;
use crate::wire::routing::QosClass;

fn create_session(
    send_key_fill_byte: u8,
    receive_key_fill_byte: u8,
    session_index: u32,
) -> EncryptedSession {
    let session_keys = SessionKeys::new(
        &SecretKeyBytes::new([send_key_fill_byte; 32]),
        &SecretKeyBytes::new([receive_key_fill_byte; 32]),
        SessionCipherAlgorithm::ChaCha20,
    );
    EncryptedSession::new(
        Instant::ZERO,
        session_keys,
        session_index,
        RemoteSessionParams {
            session_index,
            ..RemoteSessionParams::default()
        },
    )
}

fn create_confirmed_sessions(
    send_key_fill_byte: u8,
    receive_key_fill_byte: u8,
    session_index: u32,
) -> PeerSessions {
    let mut peer_sessions = PeerSessions::default();
    peer_sessions.add_session(create_session(
        send_key_fill_byte,
        receive_key_fill_byte,
        session_index,
    ));
    peer_sessions.confirm_session(Instant::ZERO, session_index, HandshakeRole::Initiator);
    peer_sessions
}

/// Returns both ends of one session. All such sessions have the same index, so only their keys
/// distinguish them.
fn create_session_pair(key_byte: u8) -> [PeerSessions; 2] {
    [
        create_confirmed_sessions(key_byte, key_byte + 1, 7),
        create_confirmed_sessions(key_byte + 1, key_byte, 7),
    ]
}

fn receive_frame(peer_sessions: &mut PeerSessions, frame: &mut [u8]) -> Result<(), DropReason> {
    let frame_header = SealedFrameHeader::parse(frame)?;
    peer_sessions
        .decrypt_frame(frame_header, frame)
        .and_then(|_| peer_sessions.accept_counter(frame_header))
}

#[test]
fn relay_keys_decrypt_only_route_header() {
    let [mut source_sessions, mut destination_sessions] = create_session_pair(1);
    let [mut source_to_relay, mut relay_sessions] = create_session_pair(3);
    let mut inner_frame = Vec::new();
    source_sessions
        .create_sealer(FrameType::EndToEnd)
        .unwrap()
        .seal_payload(PayloadKind::Packet, &[b"secret"], &mut inner_frame);
    let route_header = RouteHeader::new(NodeId(1), NodeId(3), QosClass::BEST_EFFORT);
    let frame = [
        &source_to_relay
            .create_sealer(FrameType::Relay)
            .unwrap()
            .seal_route_header(route_header, inner_frame.last_chunk().unwrap())[..],
        &inner_frame,
    ]
    .concat();
    assert_eq!(frame.len() - b"secret".len(), 76);

    let mut tampered_frame = frame.clone();
    *tampered_frame.last_mut().unwrap() ^= 1;
    assert_eq!(
        receive_frame(&mut relay_sessions, &mut tampered_frame),
        Err(DropReason::BadTag),
        "the header is bound to the inner tag"
    );
    let mut decrypted_frame = frame.clone();
    receive_frame(&mut relay_sessions, &mut decrypted_frame).unwrap();
    assert_eq!(
        keys::parse_relay_frame(&mut decrypted_frame).unwrap(),
        (route_header, &mut inner_frame.clone()[..])
    );
    assert_eq!(
        receive_frame(&mut relay_sessions, &mut frame.clone()),
        Err(DropReason::Replay)
    );
    assert_eq!(
        receive_frame(&mut relay_sessions, &mut inner_frame.clone()),
        Err(DropReason::BadTag)
    );
    assert_eq!(
        relay_sessions.decrypt_sent_frame(&mut inner_frame.clone()),
        None
    );

    receive_frame(&mut destination_sessions, &mut inner_frame).unwrap();
    assert_eq!(
        keys::parse_frame_payload(&mut inner_frame).unwrap().1,
        b"secret"
    );
}

#[test]
fn session_is_rekeyed_after_64_gib_and_encrypts_at_most_256_gib() {
    let create_used_sessions = |sealed_byte_count: u64| {
        let key_secret = SecretKeyBytes::new([1; 32]);
        let session_keys =
            SessionKeys::new(&key_secret, &key_secret, SessionCipherAlgorithm::ChaCha20)
                .with_sealed_byte_count(sealed_byte_count);
        let mut peer_sessions = PeerSessions::default();
        peer_sessions.add_session(EncryptedSession::new(
            Instant::ZERO,
            session_keys,
            7,
            RemoteSessionParams::default(),
        ));
        peer_sessions.confirm_session(Instant::ZERO, 7, HandshakeRole::Initiator);
        peer_sessions
    };
    let encrypt_frame = |peer_sessions: &mut PeerSessions| {
        let frame_sealer = peer_sessions.create_sealer(FrameType::Link);
        frame_sealer.map(|frame_sealer| {
            frame_sealer.seal_payload(PayloadKind::Packet, &[&[0; 1000]], &mut Vec::new())
        })
    };

    let mut peer_sessions = create_used_sessions((64 << 30) - 1500);
    encrypt_frame(&mut peer_sessions).unwrap();
    assert!(!peer_sessions.needs_handshake(Instant::ZERO, true));
    encrypt_frame(&mut peer_sessions).unwrap();
    assert!(peer_sessions.needs_handshake(Instant::ZERO, true));

    let mut peer_sessions = create_used_sessions((256 << 30) - 1);
    assert_eq!(encrypt_frame(&mut peer_sessions), Ok(()));
    assert_eq!(
        encrypt_frame(&mut peer_sessions),
        Err(DropReason::NoSession)
    );
    peer_sessions.add_session(create_session(3, 4, 8));
    peer_sessions.confirm_session(Instant::ZERO, 8, HandshakeRole::Initiator);
    assert_eq!(encrypt_frame(&mut peer_sessions), Ok(()));
}

#[test]
fn session_in_use_by_peer_is_not_evicted_by_repeated_handshakes() {
    let [mut sender_sessions, mut receiver_sessions] = create_session_pair(1);
    for session_index in 8..30 {
        let mut frame = Vec::new();
        let frame_sealer = sender_sessions.create_sealer(FrameType::Link).unwrap();
        frame_sealer.seal_payload(PayloadKind::Packet, &[], &mut frame);
        assert_eq!(
            receive_frame(&mut receiver_sessions, &mut frame),
            Ok(()),
            "before adding session {session_index}"
        );
        let evicted_session_index =
            receiver_sessions.add_session(create_session(3, 4, session_index));
        assert_eq!(
            evicted_session_index,
            (session_index >= 17).then(|| session_index - 9)
        );
        receiver_sessions.confirm_session(Instant::ZERO, session_index, HandshakeRole::Initiator);
    }
}

#[test]
fn only_gso_payload_may_exceed_datagram_size() {
    let [mut sender_sessions, mut receiver_sessions] = create_session_pair(1);
    let parse_errors = [
        PayloadKind::GsoPacket,
        PayloadKind::GroupPacket,
        PayloadKind::Packet,
        PayloadKind::Bundle,
    ]
    .map(|payload_kind| {
        let mut frame = Vec::new();
        sender_sessions
            .create_sealer(FrameType::Link)
            .unwrap()
            .seal_payload(payload_kind, &[&[0; 2000]], &mut frame);
        receive_frame(&mut receiver_sessions, &mut frame).unwrap();
        keys::parse_frame_payload(&mut frame).err()
    });
    let too_big_drop_reason = Some(DropReason::TooBig);
    assert_eq!(
        parse_errors,
        [
            None,
            too_big_drop_reason,
            too_big_drop_reason,
            too_big_drop_reason
        ]
    );
}

#[test]
fn format_1_frames_decrypt_and_reencrypt_to_same_bytes() {
    let create_session_end = |send_key_fill_byte, receive_key_fill_byte| {
        create_confirmed_sessions(send_key_fill_byte, receive_key_fill_byte, 0x0a_0b0c)
    };
    let [
        mut link_sender,
        mut neighbour_sessions,
        mut end_to_end_sender,
        mut destination_sessions,
    ] = [
        create_session_end(1, 2),
        create_session_end(2, 1),
        create_session_end(3, 4),
        create_session_end(4, 3),
    ];
    let fixture_frame_samples = crate::sim::tests::parse_fixture_samples(include_str!(
        "../../../tests/fixtures/format-1/sealed.txt"
    ));
    let mut sample_count = 0;
    for (sample_kind, recorded_frame) in fixture_frame_samples {
        let mut decrypted_frame = recorded_frame.clone();
        let mut reencrypted_frame = Vec::new();
        if sample_kind != "mark" {
            receive_frame(&mut neighbour_sessions, &mut decrypted_frame).unwrap();
        }
        match sample_kind {
            "link" => {
                let (payload_kind, payload_body) =
                    keys::parse_frame_payload(&mut decrypted_frame).unwrap();
                assert_eq!(
                    (payload_kind, &*payload_body),
                    (PayloadKind::Packet, &b"to a neighbour"[..])
                );
                link_sender
                    .create_sealer(FrameType::Link)
                    .unwrap()
                    .seal_payload(payload_kind, &[payload_body], &mut reencrypted_frame);
            }
            "hello" => {
                let (payload_kind, payload_body) =
                    keys::parse_frame_payload(&mut decrypted_frame).unwrap();
                let expected_hello = HelloMessage {
                    next_counter: 7,
                    retransmittable_count: 3,
                    probe_token: Some(9),
                    ..HelloMessage::default()
                };
                assert_eq!(HelloMessage::parse(payload_body), Ok(expected_hello));
                link_sender
                    .create_sealer(FrameType::Hello)
                    .unwrap()
                    .seal_payload(payload_kind, &[payload_body], &mut reencrypted_frame);
            }
            "relay" => {
                let (route_header, inner_frame) =
                    keys::parse_relay_frame(&mut decrypted_frame).unwrap();
                assert_eq!(
                    route_header,
                    RouteHeader::new(NodeId(1), NodeId(3), QosClass(0x8c01))
                );
                receive_frame(&mut destination_sessions, inner_frame).unwrap();
                let (payload_kind, payload_body) = keys::parse_frame_payload(inner_frame).unwrap();
                assert_eq!(
                    (payload_kind, &*payload_body),
                    (PayloadKind::ChecksumPartialPacket, &b"through a relay"[..])
                );
                end_to_end_sender
                    .create_sealer(FrameType::EndToEnd)
                    .unwrap()
                    .seal_payload(payload_kind, &[payload_body], &mut reencrypted_frame);
                let relay_header_bytes = link_sender
                    .create_sealer(FrameType::Relay)
                    .unwrap()
                    .seal_route_header(route_header, reencrypted_frame.last_chunk().unwrap());
                reencrypted_frame.splice(..0, relay_header_bytes);
            }
            _ => {
                reencrypted_frame.extend(link_sender.compute_broadcast_mac(5, b"a flood").unwrap())
            }
        }
        assert_eq!(reencrypted_frame, recorded_frame, "{sample_kind}");
        sample_count += 1;
    }
    assert_eq!(sample_count, 7);
}
