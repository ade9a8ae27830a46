//! Errors that carry remedies (suggested corrective actions), and the remedies for roster errors.

use serde::{Deserialize, Serialize};

use super::config::ConfigError;
use super::error::{ApiError, ErrorCode};
use super::remedy::{CommandFormatter, Remedy, RemedyAction};
use crate::roster::RecordRejection;
use crate::roster::admin::AdminError;
use crate::roster::enrol::JoinRefusal;
use crate::roster::pairing::PairingRejection;
use crate::roster::pairing_code::ParsePairingCodeError;
use crate::roster::requirements::UnsupportedFeatureError;
use crate::roster::token::ParseTokenError;
use crate::text::TextError;

/// An error's message and its remedies. `Display` gives only the message, because a remedy's command
/// depends on the front end.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, thiserror::Error)]
#[error("{message}")]
pub struct ErrorReport {
    pub message: String,
    pub remedies: Vec<Remedy>,
    #[serde(skip)]
    code: Option<ErrorCode>,
}

impl ErrorReport {
    pub fn new(error_message: impl Into<String>) -> Self {
        Self {
            message: error_message.into(),
            remedies: Vec::new(),
            code: None,
        }
    }

    /// Joins the messages of `error` and its causes, and collects their remedies.
    pub fn from_error(error: &anyhow::Error) -> Self {
        Self {
            message: format!("{error:#}"),
            remedies: error.chain().flat_map(list_remedies).collect(),
            code: error.chain().find_map(get_error_code),
        }
    }

    /// Sets the code that `--json` and the API report for this error.
    pub(crate) fn with_code(mut self, error_code: ErrorCode) -> Self {
        self.code = Some(error_code);
        self
    }

    /// Moves the remedies into the message, as commands for the node that `formatter` selects.
    pub(crate) fn into_rendered(self, formatter: &CommandFormatter) -> Self {
        Self {
            message: self.render(formatter),
            remedies: Vec::new(),
            code: self.code,
        }
    }

    /// Adds a remedy that runs `remedy_action` on the local node. `remedy_purpose` is a verb
    /// phrase.
    pub fn with_action(
        self,
        remedy_purpose: impl Into<String>,
        remedy_action: RemedyAction,
    ) -> Self {
        self.with_remedy(Remedy::new(remedy_purpose, remedy_action))
    }

    pub fn with_remedy(mut self, remedy: Remedy) -> Self {
        self.remedies.push(remedy);
        self
    }

    /// Appends `sentence` to the message.
    pub fn with_sentence(mut self, sentence: &str) -> Self {
        self.message = format!("{}. {sentence}", self.message);
        self
    }

    /// Returns the message, followed by the remedies as commands.
    pub fn render(&self, formatter: &CommandFormatter) -> String {
        formatter.format_message(&self.message, &self.remedies)
    }
}

impl ApiError {
    /// Converts `error`, using `default_error_code` if no error in its chain has a code.
    pub fn from_error(error: &anyhow::Error, default_error_code: ErrorCode) -> Self {
        let error_report = ErrorReport::from_error(error);
        Self {
            code: error_report.code.unwrap_or(default_error_code),
            message: error_report.message,
            remedies: error_report.remedies,
        }
    }
}

/// Returns the code for `error` itself, excluding its causes.
fn get_error_code(error: &(dyn std::error::Error + 'static)) -> Option<ErrorCode> {
    if let Some(api_error) = error.downcast_ref::<ApiError>() {
        Some(api_error.code)
    } else if let Some(error_report) = error.downcast_ref::<ErrorReport>() {
        error_report.code
    } else if let Some(admin_error) = error.downcast_ref() {
        Some(get_admin_error_code(admin_error))
    } else if error.is::<UnsupportedFeatureError>() {
        Some(ErrorCode::UnsupportedFeature)
    } else if error.is::<ParseTokenError>() || error.is::<ParsePairingCodeError>() {
        Some(ErrorCode::InvalidInvite)
    } else if error.is::<JoinRefusal>() || error.is::<PairingRejection>() {
        Some(ErrorCode::InviteRefused)
    } else if error.is::<ConfigError>() || error.is::<TextError>() {
        Some(ErrorCode::InvalidParams)
    } else {
        None
    }
}

fn get_admin_error_code(error: &AdminError) -> ErrorCode {
    use AdminError::*;
    match error {
        NotAnAdmin => ErrorCode::NotAdmin,
        RootKeyRequired | CannotRevokeFounder | CannotDemoteRootKeyHolder(_) => {
            ErrorCode::RootKeyRequired
        }
        NoSuchMember(..) | MemberLacksTag(..) | RouteNotApproved(..) | PrefixNotSealed(_) => {
            ErrorCode::NotFound
        }
        InvalidSubnet(_) | AddressNotAssignable(..) | ExpiringAdmin | CannotReplaceSelf => {
            ErrorCode::InvalidParams
        }
        TooManyTags
        | TooManyInvites
        | TooManySealedPrefixes
        | PolicySerialExhausted
        | RecordSerialExhausted
        | RecordRejected(RecordRejection::RosterFull) => ErrorCode::LimitExceeded,
        Unsupported(_) => ErrorCode::UnsupportedFeature,
        PersistFailed(_) => ErrorCode::StorageFailed,
        _ => ErrorCode::Conflict,
    }
}

/// Returns the remedies for `error` itself, excluding its causes.
pub(crate) fn list_remedies(error: &(dyn std::error::Error + 'static)) -> Vec<Remedy> {
    if let Some(error_report) = error.downcast_ref::<ErrorReport>() {
        return error_report.remedies.clone();
    }
    if let Some(api_error) = error.downcast_ref::<ApiError>() {
        return api_error.remedies.clone();
    }
    None.or_else(|| get_admin_error_remedy(error.downcast_ref()?))
        .or_else(|| get_join_refusal_remedy(error.downcast_ref()?))
        .or_else(|| get_pairing_rejection_remedy(error.downcast_ref()?))
        .or_else(|| get_record_rejection_remedy(error.downcast_ref()?))
        .or_else(|| get_token_error_remedy(error.downcast_ref()?))
        .or_else(|| {
            error
                .is::<UnsupportedFeatureError>()
                .then(build_require_features_remedy)
        })
        .into_iter()
        .collect()
}

fn build_require_features_remedy() -> Remedy {
    Remedy::new(
        "refuse every member that has not upgraded",
        RemedyAction::RequireFeatures,
    )
}

fn get_admin_error_remedy(error: &AdminError) -> Option<Remedy> {
    let (remedy_purpose, remedy_action) = match error {
        AdminError::NotAnAdmin => ("see which members are admins", RemedyAction::ListMembers),
        AdminError::NoSuchMember(..) => ("list the members", RemedyAction::ListMembers),
        AdminError::MemberLacksTag(..) => ("list its tags", RemedyAction::ListMembers),
        AdminError::InviteNameInUse(member_name) => (
            "replace that member with the new machine",
            RemedyAction::InviteReplacement {
                member: member_name.to_string(),
            },
        ),
        AdminError::CannotReadmit(member_name) => (
            "enrol it again",
            RemedyAction::InviteReplacement {
                member: member_name.to_string(),
            },
        ),
        AdminError::NameReserved(_) => ("list the open invites", RemedyAction::ListInvites),
        AdminError::RouteNotApproved(..) => ("list the approved routes", RemedyAction::ShowStatus),
        AdminError::TooManyInvites => ("cancel one", RemedyAction::CancelInvite),
        AdminError::PrefixNotSealed(_) => ("list the sealed groups", RemedyAction::ListGroups),
        AdminError::RecordRejected(record_rejection) => {
            return get_record_rejection_remedy(record_rejection);
        }
        AdminError::Unsupported(_) => return Some(build_require_features_remedy()),
        _ => return None,
    };
    Some(Remedy::new(remedy_purpose, remedy_action))
}

fn get_record_rejection_remedy(record_rejection: &RecordRejection) -> Option<Remedy> {
    matches!(record_rejection, RecordRejection::RosterFull).then(|| {
        let remedy_action = RemedyAction::Revoke {
            member: "ADMIN".to_owned(),
            with_members: true,
        };
        Remedy::new(
            "remove the records of an admin that has filled it",
            remedy_action,
        )
        .on_remote_node("the founder's node")
    })
}

fn get_join_refusal_remedy(join_refusal: &JoinRefusal) -> Option<Remedy> {
    let (remedy_purpose, remedy_action) = match join_refusal {
        JoinRefusal::InviteUsed | JoinRefusal::InviteExpired | JoinRefusal::InviteCancelled => {
            ("create a new invite", RemedyAction::Invite)
        }
        JoinRefusal::NameTaken => (
            "replace the member that has the name",
            RemedyAction::InviteReplacement {
                member: "NAME".to_owned(),
            },
        ),
        JoinRefusal::NameReserved => (
            "create an invite for that name",
            RemedyAction::InviteNamed {
                name: "NAME".to_owned(),
            },
        ),
        JoinRefusal::RosterFull | JoinRefusal::StorageFailed => {
            ("see the cause", RemedyAction::ShowStatus)
        }
        _ => return None,
    };
    Some(Remedy::new(remedy_purpose, remedy_action).on_remote_node("the inviter"))
}

fn get_pairing_rejection_remedy(pairing_rejection: &PairingRejection) -> Option<Remedy> {
    (*pairing_rejection != PairingRejection::WrongCode).then(|| {
        Remedy::new("create a new code", RemedyAction::InviteByCode).on_remote_node("the inviter")
    })
}

fn get_token_error_remedy(error: &ParseTokenError) -> Option<Remedy> {
    (*error == ParseTokenError::NotAnInvite)
        .then(|| Remedy::new("create one", RemedyAction::Invite).on_remote_node("an admin's node"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn remedies_survive_context_and_conversion() {
        let error = anyhow::Error::from(JoinRefusal::InviteUsed).context("cannot join");
        let error_report = ErrorReport::from_error(&error).with_sentence("Nothing was changed");
        let error_report =
            ErrorReport::from_error(&anyhow::Error::from(error_report).context("step 2"));
        assert!(
            error_report
                .message
                .starts_with("step 2: cannot join: this invite")
        );
        assert!(error_report.message.ends_with(". Nothing was changed"));
        assert!(matches!(
            error_report.remedies[..],
            [Remedy {
                action: RemedyAction::Invite,
                ..
            }]
        ));
    }
}
