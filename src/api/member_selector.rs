//! Selects a member by its name, its fully qualified name or one of its addresses.

use std::fmt;
use std::net::IpAddr;
use std::str::FromStr;

use serde::{Deserialize, Serialize};

use super::error::{ApiError, ErrorCode};
use crate::roster::name::{InvalidNameError, Name};

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub enum MemberSelector {
    /// The member's name, and the network's name if the fully qualified name was given.
    Name(Name, Option<Name>),
    Address(IpAddr),
}

impl MemberSelector {
    /// Fails if the selector is a fully qualified name in a network other than
    /// `local_network_name`.
    pub fn check_network(&self, local_network_name: &Name) -> Result<(), ApiError> {
        match self {
            Self::Name(_, Some(network_name)) if network_name != local_network_name => {
                let error_message = format!(
                    "{self} is not in {local_network_name}. If this machine is in {network_name} too, add `--network {network_name}`"
                );
                Err(ApiError::new(ErrorCode::NotFound, error_message))
            }
            _ => Ok(()),
        }
    }
}

impl FromStr for MemberSelector {
    type Err = InvalidNameError;

    fn from_str(selector_text: &str) -> Result<Self, InvalidNameError> {
        let selector_text = selector_text.trim().to_ascii_lowercase();
        if let Ok(address) = selector_text.trim_matches(['[', ']']).parse() {
            return Ok(Self::Address(address));
        }
        let name_before_internal_suffix = selector_text
            .trim_end_matches('.')
            .strip_suffix(".internal");
        Ok(
            match name_before_internal_suffix
                .and_then(|name_before_internal_suffix| name_before_internal_suffix.split_once('.'))
            {
                Some((member_name, network_name)) => {
                    Self::Name(member_name.parse()?, Some(network_name.parse()?))
                }
                None => Self::Name(selector_text.parse()?, None),
            },
        )
    }
}

impl fmt::Display for MemberSelector {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Name(member_name, None) => member_name.fmt(formatter),
            Self::Name(member_name, Some(network_name)) => {
                write!(formatter, "{member_name}.{network_name}.internal")
            }
            Self::Address(address) => address.fmt(formatter),
        }
    }
}

crate::units::impl_string_conversions!(MemberSelector);
