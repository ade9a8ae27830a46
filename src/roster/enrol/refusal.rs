//! The reasons for which a join request is refused, and their wire codes.

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum JoinRefusal {
    #[error("this invite has already been used")]
    InviteUsed = 1,
    #[error("this invite has expired")]
    InviteExpired = 2,
    #[error("this invite was cancelled, or a member that it admitted has been revoked")]
    InviteCancelled = 3,
    #[error("that name is taken. The invite is still valid: join again with another `--name`")]
    NameTaken = 4,
    #[error("the network has no free address. Ask its founder for a network with a larger range")]
    NoFreeAddress = 5,
    #[error("the network's roster is full")]
    RosterFull = 6,
    #[error(
        "that name was another member's after this invite was made, so the invite cannot take it. Join with another `--name`, or ask for a new invite"
    )]
    NameFreedAfterInvite = 7,
    #[error("this invite is for another name. Join without `--name`")]
    WrongName = 8,
    #[error(
        "the inviter cannot admit this node's key. Run the command again, which makes a new one"
    )]
    InvalidKey = 9,
    #[error(
        "that name is kept for another invite, or the policy has rules for it. Join with another `--name`"
    )]
    NameReserved = 10,
    #[error("the name that this invite is for has been taken or freed since. Ask for a new invite")]
    InvitedNameTaken = 11,
    #[error(
        "the inviter has restarted, and no longer holds the root key that this invite needs. Ask for a new one"
    )]
    RootKeyUnavailable = 12,
    #[error(
        "the network requires features that this release lacks. Upgrade Hopvine, and join with the same invite"
    )]
    MissingFeature = 13,
    #[error("the address that this invite is for has been taken since. Ask for a new invite")]
    AddressTaken = 14,
    #[error(
        "the inviter could not store the enrolment, as on a full disk. The invite is still valid, so join again once that is corrected"
    )]
    StorageFailed = 20,
    #[error("the inviter refused, for a reason that this version does not know. Upgrade Hopvine")]
    UnknownReason = 255,
}

impl JoinRefusal {
    /// Parses the refusal codes of a join response. An inviter that runs release 0.1.0 sends a
    /// general code before the exact one.
    pub(super) fn parse(refusal_codes: &[u8]) -> Self {
        let known_join_refusals = [
            Self::InviteUsed,
            Self::InviteExpired,
            Self::InviteCancelled,
            Self::NameTaken,
            Self::NoFreeAddress,
            Self::RosterFull,
            Self::NameFreedAfterInvite,
            Self::WrongName,
            Self::InvalidKey,
            Self::NameReserved,
            Self::InvitedNameTaken,
            Self::RootKeyUnavailable,
            Self::MissingFeature,
            Self::AddressTaken,
            Self::StorageFailed,
        ];
        let decode_refusal = |refusal_code: &u8| {
            known_join_refusals
                .into_iter()
                .find(|join_refusal| *join_refusal as u8 == *refusal_code)
        };
        refusal_codes
            .iter()
            .take(2)
            .rev()
            .find_map(decode_refusal)
            .unwrap_or(Self::UnknownReason)
    }
}
