//! A mock DNS server on a host's port 53, over UDP and TCP. The query's name selects the response.
//!
//! | Name | Response |
//! |---|---|
//! | `nx.*` | NXDOMAIN with a SOA |
//! | `refused.*` | REFUSED |
//! | `big-COUNT.*` | That many records |
//! | `only-aaaa.*` | No A record |
//! | `no-aaaa-response.*` | None to an AAAA query |
//! | `empty.*` | No records |
//! | Any other | One record of the query's type |

use std::io::{Read, Write};
use std::net::{Ipv6Addr, SocketAddr, TcpListener, TcpStream, UdpSocket};
use std::sync::{Arc, Mutex};
use std::thread;
use std::time::Duration;

use super::{TestHost, retry_if_interrupted};

const TYPE_A: u16 = 1;
const TYPE_SOA: u16 = 6;
const TYPE_AAAA: u16 = 28;
const TYPE_RRSIG: u16 = 46;

#[derive(Clone, Copy)]
pub enum DnsServerBehavior {
    /// Responds after `delay`, with A records that count up from 203.0.113.`first_host_number` and
    /// AAAA records that count up from 2001:db8:53::`first_host_number`.
    Respond {
        first_host_number: u8,
        response_delay: Duration,
    },
    ServerFailure,
    Silent,
    /// Behaves like `Respond` with `first_host_number` 1 over TCP, and ignores queries over UDP.
    TcpOnly,
}

impl DnsServerBehavior {
    pub const fn respond_with_host_number(first_answer_host_number: u8) -> Self {
        let response_delay = Duration::ZERO;
        Self::Respond {
            first_host_number: first_answer_host_number,
            response_delay,
        }
    }
}

pub struct MockDnsServer {
    server_behavior: DnsServerBehavior,
    /// The first label of the name in each query received.
    pub received_labels: Mutex<Vec<String>>,
}

impl MockDnsServer {
    pub fn start_on_host(
        host: &TestHost,
        listen_address: impl Into<SocketAddr>,
        server_behavior: DnsServerBehavior,
    ) -> Arc<Self> {
        let listen_address = listen_address.into();
        let (socket, listener) = host.run_in_namespace(|| {
            let socket = UdpSocket::bind(listen_address).unwrap();
            (Arc::new(socket), TcpListener::bind(listen_address).unwrap())
        });
        let queried_first_labels = Mutex::default();
        let mock_dns_server = Arc::new(Self {
            server_behavior,
            received_labels: queried_first_labels,
        });
        let [udp_server, tcp_server] = [mock_dns_server.clone(), mock_dns_server.clone()];
        thread::spawn(move || {
            let mut buffer = [0; 4096];
            while let Ok((query_len, client_address)) =
                retry_if_interrupted(|| socket.recv_from(&mut buffer))
            {
                let (server, socket) = (udp_server.clone(), socket.clone());
                thread::spawn(move || {
                    let dns_response = server.handle_query(&buffer[..query_len], false)?;
                    socket.send_to(&dns_response, client_address).ok()
                });
            }
        });
        thread::spawn(move || {
            for client_stream in listener.incoming().flatten() {
                let mock_dns_server = tcp_server.clone();
                thread::spawn(move || mock_dns_server.serve_connection(client_stream));
            }
        });
        mock_dns_server
    }

    fn serve_connection(&self, mut client_stream: TcpStream) -> std::io::Result<()> {
        loop {
            let mut length_prefix = [0; 2];
            client_stream.read_exact(&mut length_prefix)?;
            let mut query_bytes = vec![0; u16::from_be_bytes(length_prefix).into()];
            client_stream.read_exact(&mut query_bytes)?;
            if let Some(response) = self.handle_query(&query_bytes, true) {
                let length_prefix = (response.len() as u16).to_be_bytes();
                client_stream.write_all(&[&length_prefix[..], &response].concat())?;
            }
        }
    }

    fn handle_query(&self, query_bytes: &[u8], is_tcp: bool) -> Option<Vec<u8>> {
        let first_dns_label =
            String::from_utf8_lossy(&query_bytes[13..13 + usize::from(query_bytes[12])]);
        self.received_labels
            .lock()
            .unwrap()
            .push(first_dns_label.to_string());
        let (first_label, first_host_number) = match self.server_behavior {
            DnsServerBehavior::Respond {
                first_host_number,
                response_delay,
            } => {
                thread::sleep(response_delay);
                (&*first_dns_label, first_host_number)
            }
            DnsServerBehavior::TcpOnly if is_tcp => (&*first_dns_label, 1),
            DnsServerBehavior::ServerFailure => ("servfail", 0),
            DnsServerBehavior::Silent | DnsServerBehavior::TcpOnly => return None,
        };
        build_dns_response(query_bytes, first_label, first_host_number, is_tcp)
    }
}

fn build_dns_response(
    query_bytes: &[u8],
    first_dns_label: &str,
    first_answer_host_number: u8,
    is_tcp: bool,
) -> Option<Vec<u8>> {
    let read_u16 = |byte_offset: usize| {
        u16::from_be_bytes([query_bytes[byte_offset], query_bytes[byte_offset + 1]])
    };
    let question_end_offset = 12 + query_bytes[12..].iter().position(|byte| *byte == 0)? + 5;
    let record_type = read_u16(question_end_offset - 4);
    let has_edns = read_u16(10) == 1;
    let dnssec_ok = has_edns && query_bytes[question_end_offset + 7] & 0x80 != 0;
    let (response_code, record_count) = match (first_dns_label, record_type) {
        ("servfail", _) => (2, 0),
        ("nx", _) => (3, 0),
        ("refused", _) => (5, 0),
        ("empty", _) | ("only-aaaa", TYPE_A) => (0, 0),
        ("no-aaaa-response", TYPE_AAAA) => return None,
        _ => (
            0,
            first_dns_label
                .strip_prefix("big-")
                .map_or(Ok(1), str::parse)
                .ok()?,
        ),
    };
    let build_answer = |answer_index| {
        build_dns_record(
            record_type,
            u16::from(first_answer_host_number) + answer_index,
        )
    };
    let mut answer_records: Vec<_> = (0..record_count).map(build_answer).collect();
    answer_records.extend(dnssec_ok.then(|| build_dns_record(TYPE_RRSIG, 0)));
    let needs_soa = record_count == 0 && [0, 3].contains(&response_code);
    let authority_records = Vec::from_iter(needs_soa.then(|| build_dns_record(TYPE_SOA, 0)));
    let edns_record = vec![0, 0, 41, 4, 208, 0, 0, u8::from(dnssec_ok) << 7, 0, 0, 0];
    let additional_records = Vec::from_iter(has_edns.then_some(edns_record));

    let encode_dns_message = |is_truncated: bool, record_sections: [&[Vec<u8>]; 3]| {
        // The RD and CD flags are copied from the query, and AD is set if the query has the DO bit.
        let header_flags = 0x8080
            | read_u16(2) & 0x0110
            | u16::from(is_truncated) << 9
            | u16::from(dnssec_ok) << 5
            | response_code;
        let section_record_counts =
            record_sections.map(|section_records| section_records.len() as u16);
        let dns_header_words = [read_u16(0), header_flags, 1]
            .into_iter()
            .chain(section_record_counts);
        let mut response_bytes: Vec<u8> = dns_header_words.flat_map(u16::to_be_bytes).collect();
        response_bytes.extend(&query_bytes[12..question_end_offset]);
        response_bytes.extend(record_sections.concat().concat());
        response_bytes
    };
    let dns_response = encode_dns_message(
        false,
        [&answer_records, &authority_records, &additional_records],
    );
    let max_udp_payload_size = if has_edns {
        read_u16(question_end_offset + 3).min(1232)
    } else {
        512
    };
    Some(
        if is_tcp || dns_response.len() <= max_udp_payload_size.into() {
            dns_response
        } else {
            encode_dns_message(true, [&[], &[], &additional_records])
        },
    )
}

/// Builds a resource record for the query's name, with RDATA that is valid for `record_type`.
fn build_dns_record(record_type: u16, address_host_number: u16) -> Vec<u8> {
    const RDATA_TARGET_NAME: &[u8] = b"\x06target\x07example\x03net\x00";
    let [high_byte, low_byte] = address_host_number.to_be_bytes();
    let record_data = match record_type {
        TYPE_A => vec![203, 0, 113 + high_byte, low_byte],
        TYPE_AAAA => Ipv6Addr::new(0x2001, 0xdb8, 0x53, 0, 0, 0, 0, address_host_number)
            .octets()
            .into(),
        // NS, CNAME, PTR and DNAME.
        2 | 5 | 12 | 39 => RDATA_TARGET_NAME.into(),
        TYPE_SOA => [RDATA_TARGET_NAME, RDATA_TARGET_NAME, &[1; 20]].concat(),
        // MX, then SVCB and HTTPS.
        15 | 64 | 65 => [&[0, 1], RDATA_TARGET_NAME].concat(),
        // HINFO and TXT.
        13 | 16 => b"\x03one\x03two".into(),
        // SRV.
        33 => [&[0, 1, 0, 2, 0, 80], RDATA_TARGET_NAME].concat(),
        // NAPTR.
        35 => [b"\x00\x01\x00\x02\x01S\x07SIP+D2U\x00", RDATA_TARGET_NAME].concat(),
        // DS.
        43 => [&[0, 1, 13, 2][..], &[7; 32]].concat(),
        // SSHFP.
        44 => [&[4, 2][..], &[7; 32]].concat(),
        TYPE_RRSIG => [&[0, 1, 13, 3][..], &[0x60; 14], RDATA_TARGET_NAME, &[7; 64]].concat(),
        // NSEC.
        47 => [RDATA_TARGET_NAME, &[0, 1, 0x40]].concat(),
        // DNSKEY.
        48 => [&[1, 1, 3, 13][..], &[7; 64]].concat(),
        // TLSA and SMIMEA.
        52 | 53 => [&[3, 1, 1][..], &[7; 32]].concat(),
        // URI.
        256 => b"\x00\x01\x00\x02https://example.net/".into(),
        // CAA.
        257 => b"\x00\x05issueexample.net".into(),
        // Opaque data (RFC 3597) that looks like a compression pointer.
        _ => vec![0xc0, 12, high_byte, low_byte],
    };
    let record_header_u16s = [0xc00c, record_type, 1, 0, 60, record_data.len() as u16];
    let dns_record_header_bytes = record_header_u16s.into_iter().flat_map(u16::to_be_bytes);
    dns_record_header_bytes.chain(record_data).collect()
}
