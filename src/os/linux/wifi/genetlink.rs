//! Blocking generic netlink requests, and the encoding of their attributes.

use std::io;

use libc::{NETLINK_GENERIC, NLMSG_DONE, NLMSG_ERROR};
use rtnetlink::packet_core::{
    DefaultNla, Emitable, NLM_F_ACK, NLM_F_DUMP, NLM_F_REQUEST, NetlinkBuffer, NlasIterator,
};
use rtnetlink::sys::Socket;

const NETLINK_HEADER_LEN: usize = 16;
/// Combined length of the netlink header and the generic netlink header (command, version and
/// padding).
const GENETLINK_HEADERS_LEN: usize = NETLINK_HEADER_LEN + 4;
/// The generic netlink controller's constants, from `linux/genetlink.h`.
const GENL_ID_CTRL: u16 = 16;
const CTRL_CMD_GETFAMILY: u8 = 3;
const CTRL_ATTR_FAMILY_ID: u16 = 1;
const CTRL_ATTR_FAMILY_NAME: u16 = 2;
const CTRL_ATTR_MCAST_GROUPS: u16 = 7;
const CTRL_ATTR_MCAST_GRP_NAME: u16 = 1;
const CTRL_ATTR_MCAST_GRP_ID: u16 = 2;

/// A socket for the requests of one generic netlink family.
pub struct FamilySocket {
    socket: Socket,
    family_id: u16,
    /// The attributes with which the controller describes the family.
    family_attributes: Vec<u8>,
}

impl FamilySocket {
    pub fn connect(family_name: &str) -> io::Result<Self> {
        let mut genetlink_family_socket = Self {
            socket: Socket::new(NETLINK_GENERIC)?,
            family_id: GENL_ID_CTRL,
            family_attributes: Vec::new(),
        };
        let name_attribute = encode_attribute(CTRL_ATTR_FAMILY_NAME, format!("{family_name}\0"));
        genetlink_family_socket.family_attributes = genetlink_family_socket
            .send_request(CTRL_CMD_GETFAMILY, &name_attribute)?
            .concat();
        let family_id = read_array(
            &genetlink_family_socket.family_attributes,
            CTRL_ATTR_FAMILY_ID,
        );
        genetlink_family_socket.family_id =
            u16::from_ne_bytes(family_id.ok_or(io::ErrorKind::InvalidData)?);
        Ok(genetlink_family_socket)
    }

    /// Sends a command, and returns the attributes of each response message.
    pub fn send_request(
        &self,
        netlink_command: u8,
        request_attributes: &[u8],
    ) -> io::Result<Vec<Vec<u8>>> {
        self.exchange_messages(netlink_command, NLM_F_ACK, request_attributes)
    }

    pub fn request_dump(
        &self,
        netlink_command: u8,
        request_attributes: &[u8],
    ) -> io::Result<Vec<Vec<u8>>> {
        self.exchange_messages(netlink_command, NLM_F_DUMP, request_attributes)
    }

    /// Sends one request, and returns the attributes of each response message. It does not wait for
    /// a device, because the kernel queues each response before it is read.
    fn exchange_messages(
        &self,
        netlink_command: u8,
        netlink_flags: u16,
        request_attributes: &[u8],
    ) -> io::Result<Vec<Vec<u8>>> {
        let message_len = (GENETLINK_HEADERS_LEN + request_attributes.len()) as u32;
        let netlink_header_fields: [&[u8]; _] = [
            &message_len.to_ne_bytes(),
            &self.family_id.to_ne_bytes(),
            &(NLM_F_REQUEST | netlink_flags).to_ne_bytes(),
            &[0; 8],
            &[netlink_command, 0, 0, 0],
        ];
        self.socket.send(
            &[&netlink_header_fields.concat(), request_attributes].concat(),
            0,
        )?;
        let mut response_attributes = Vec::new();
        loop {
            let (datagram, _) = self.socket.recv_from_full()?;
            for (message_type, payload) in iter_netlink_messages(&datagram) {
                let (first_word, message_attributes) = payload
                    .split_first_chunk()
                    .ok_or(io::ErrorKind::InvalidData)?;
                match (message_type, i32::from_ne_bytes(*first_word)) {
                    (NLMSG_DONE | NLMSG_ERROR, 0..) => return Ok(response_attributes),
                    (NLMSG_DONE | NLMSG_ERROR, negated_errno) => {
                        return Err(io::Error::from_raw_os_error(-negated_errno));
                    }
                    _ => response_attributes.push(message_attributes.to_vec()),
                }
            }
        }
    }

    /// Opens a socket that receives the notifications of the family's multicast group
    /// `netlink_group_name`.
    pub fn subscribe(&self, netlink_group_name: &str) -> io::Result<NotificationSocket> {
        let expected_group_name = format!("{netlink_group_name}\0").into_bytes();
        let mcast_groups_attribute =
            find_attribute(&self.family_attributes, CTRL_ATTR_MCAST_GROUPS).unwrap_or_default();
        let netlink_group_id = list_attributes(&mcast_groups_attribute)
            .iter()
            .find(|(_, group_attributes)| {
                find_attribute(group_attributes, CTRL_ATTR_MCAST_GRP_NAME).as_ref()
                    == Some(&expected_group_name)
            })
            .and_then(|(_, group_attributes)| read_u32(group_attributes, CTRL_ATTR_MCAST_GRP_ID))
            .ok_or(io::ErrorKind::NotFound)?;
        let socket = Socket::new(NETLINK_GENERIC)?;
        socket.bind_auto()?;
        socket.add_membership(netlink_group_id)?;
        socket.set_nonblocking(true)?;
        Ok(NotificationSocket(socket))
    }
}

pub struct NotificationSocket(Socket);

impl NotificationSocket {
    /// Returns the command and the attributes of each queued notification, without blocking.
    pub fn drain_notifications(&self) -> Vec<(u8, Vec<u8>)> {
        let mut netlink_notifications = Vec::new();
        while let Ok((datagram, _)) = self.0.recv_from_full() {
            netlink_notifications.extend(iter_netlink_messages(&datagram).filter_map(
                |(_, payload)| {
                    let ([netlink_command, _, _, _], message_attributes) =
                        payload.split_first_chunk()?;
                    Some((*netlink_command, message_attributes.to_vec()))
                },
            ));
        }
        netlink_notifications
    }
}

/// Iterates over the type and the payload of each netlink message in `datagram`.
fn iter_netlink_messages(mut datagram: &[u8]) -> impl Iterator<Item = (i32, &[u8])> {
    std::iter::from_fn(move || {
        let netlink_header = NetlinkBuffer::new(datagram).ok()?;
        let (message_type, message_len) = (
            netlink_header.message_type(),
            netlink_header.length() as usize,
        );
        let payload = datagram.get(NETLINK_HEADER_LEN..message_len)?;
        datagram = datagram
            .get(message_len.next_multiple_of(4)..)
            .unwrap_or_default();
        Some((message_type.into(), payload))
    })
}

pub fn encode_attribute(attribute_type: u16, attribute_value: impl AsRef<[u8]>) -> Vec<u8> {
    let mut bytes = Vec::new();
    [DefaultNla::new(
        attribute_type,
        attribute_value.as_ref().to_vec(),
    )]
    .as_slice()
    .emit(&mut bytes)
    .expect("an attribute's value is shorter than 64 KiB");
    bytes
}

/// Returns the type and the value of each attribute, or nothing if `attribute_bytes` is malformed.
pub fn list_attributes(attribute_bytes: &[u8]) -> Vec<(u16, Vec<u8>)> {
    (NlasIterator::new(attribute_bytes).into_iter().flatten())
        .map(|netlink_attribute| {
            (
                netlink_attribute.kind_bare(),
                netlink_attribute.value().to_vec(),
            )
        })
        .collect()
}

pub fn find_attribute(attribute_bytes: &[u8], attribute_type: u16) -> Option<Vec<u8>> {
    let matching_attribute = NlasIterator::new(attribute_bytes)
        .ok()?
        .find(|netlink_attribute| netlink_attribute.kind_bare() == attribute_type);
    matching_attribute.map(|netlink_attribute| netlink_attribute.value().to_vec())
}

pub fn read_array<const N: usize>(attribute_bytes: &[u8], attribute_type: u16) -> Option<[u8; N]> {
    find_attribute(attribute_bytes, attribute_type)?
        .try_into()
        .ok()
}

pub fn read_u32(attribute_bytes: &[u8], attribute_type: u16) -> Option<u32> {
    read_array(attribute_bytes, attribute_type).map(u32::from_ne_bytes)
}

#[cfg(test)]
mod tests {
    use super::*;

    /// This test queries the `nlctrl` netlink family, which every kernel has, because few test
    /// machines have Wi-Fi.
    #[test]
    fn generic_netlink_request_and_dump_return_responses() {
        let nlctrl_socket = FamilySocket::connect("nlctrl").unwrap();
        assert_eq!(nlctrl_socket.family_id, GENL_ID_CTRL);
        let error = FamilySocket::connect("no-such-family").err().unwrap();
        assert_eq!(error.kind(), io::ErrorKind::NotFound);
        let genetlink_family_dump = nlctrl_socket.request_dump(CTRL_CMD_GETFAMILY, &[]).unwrap();
        assert!(genetlink_family_dump.iter().any(|family_attributes| {
            find_attribute(family_attributes, CTRL_ATTR_FAMILY_NAME).unwrap() == b"nlctrl\0"
        }));
        assert!(nlctrl_socket.subscribe("notify").is_ok());
        assert!(nlctrl_socket.subscribe("no-such-group").is_err());
    }
}
