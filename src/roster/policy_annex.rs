//! The annex that is signed and distributed with each policy. The roster keeps only the latest
//! policy, so the annex carries what `history` and `policy revert` need of the earlier ones.

use serde::{Deserialize, Serialize};

use crate::wire::ParseResult;
use crate::wire::bytes::{WireReader, WireWriter};

pub const MAX_POLICY_BYTES: usize = 32 * 1024;
pub const MAX_POLICY_VERSIONS: usize = 255;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct PolicyVersion {
    pub serial: u64,
    /// The node id of the admin that applied the policy.
    pub author: u64,
    pub unix_millis: Option<u64>,
    pub is_cleared: bool,
    /// The author of the annex that listed this version, or `None` if the version was in force on
    /// this node. This field and the next are local, and are not part of an annex.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub reported_by: Option<u64>,
    /// The digest of the text, if the version was in force on this node.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub text_digest: Option<u64>,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct PolicyAnnex {
    /// The text of the policy that this one replaced, which is empty if there was no policy. `None`
    /// if the signer did not know it or runs release 0.1.0.
    pub previous_text: Option<String>,
    pub earlier_versions: Vec<PolicyVersion>,
}

impl PolicyAnnex {
    pub fn parse(annex_bytes: &[u8]) -> ParseResult<Self> {
        let mut wire_reader = WireReader::new(annex_bytes);
        let has_previous_text = wire_reader.read_u8()? != 0;
        let previous_text = wire_reader
            .read_optional(has_previous_text, WireReader::read_u16_prefixed)?
            .filter(|text_bytes| text_bytes.len() <= MAX_POLICY_BYTES)
            .and_then(|text_bytes| String::from_utf8(text_bytes.to_vec()).ok());
        let earlier_versions = wire_reader.read_list(MAX_POLICY_VERSIONS, |wire_reader| {
            Ok(PolicyVersion {
                serial: wire_reader.read_u64()?,
                author: wire_reader.read_u64()?,
                unix_millis: Some(wire_reader.read_u64()?).filter(|unix_millis| *unix_millis != 0),
                is_cleared: wire_reader.read_u8()? != 0,
                reported_by: None,
                text_digest: None,
            })
        })?;
        Ok(Self {
            previous_text,
            earlier_versions,
        })
    }

    /// Encodes the annex. An empty annex has no bytes.
    pub fn to_bytes(&self) -> Vec<u8> {
        let mut annex_bytes = Vec::new();
        if *self == Self::default() {
            return annex_bytes;
        }
        match (self.previous_text.as_ref())
            .filter(|previous_text| previous_text.len() <= MAX_POLICY_BYTES)
        {
            Some(previous_text) => annex_bytes
                .put_u8(1)
                .put_u16_prefixed(previous_text.as_bytes()),
            None => annex_bytes.put_u8(0),
        };
        let excess_count = self
            .earlier_versions
            .len()
            .saturating_sub(MAX_POLICY_VERSIONS);
        annex_bytes.put_list(
            &self.earlier_versions[excess_count..],
            |annex_bytes, policy_version| {
                annex_bytes
                    .put_u64(policy_version.serial)
                    .put_u64(policy_version.author)
                    .put_u64(policy_version.unix_millis.unwrap_or(0))
                    .put_u8(policy_version.is_cleared.into())
            },
        );
        annex_bytes
    }
}
