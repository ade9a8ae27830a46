//! The typed results of the `doctor` checks.

use serde::{Serialize, Serializer};

use crate::api::error_report::ErrorReport;
use crate::api::remedy::{Remedy, RemedyAction};

/// Identifies one of the `doctor` checks.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum DoctorCheck {
    Tun,
    Privileges,
    Daemon,
    Config,
    Firewall,
    Peers,
    Nat,
    PathMtu,
    AddressRange,
    NameResolution,
    Multicast,
    Versions,
    RpFilter,
    Udp,
    Avahi,
    OffMeshGroups,
    #[cfg_attr(not(target_os = "linux"), expect(dead_code))]
    Wifi,
    Warning,
}

impl DoctorCheck {
    /// Returns the check's name in text and JSON output.
    pub fn as_str(self) -> &'static str {
        match self {
            Self::Tun => "tun",
            Self::Privileges => "privileges",
            Self::Daemon => "daemon",
            Self::Config => "config",
            Self::Firewall => "firewall",
            Self::Peers => "peers",
            Self::Nat => "nat",
            Self::PathMtu => "path mtu",
            Self::AddressRange => "range",
            Self::NameResolution => "names",
            Self::Multicast => "multicast",
            Self::Versions => "versions",
            Self::RpFilter => "rp_filter",
            Self::Udp => "udp",
            Self::Avahi => "avahi",
            Self::OffMeshGroups => "groups",
            Self::Wifi => "wifi",
            Self::Warning => "warning",
        }
    }
}

impl Serialize for DoctorCheck {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_str(self.as_str())
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum FindingSeverity {
    Ok,
    /// The finding is informational, or the check was skipped. The mesh still works.
    Note,
    Problem,
}

impl FindingSeverity {
    /// Returns the severity's name in JSON output.
    pub fn as_str(self) -> &'static str {
        match self {
            Self::Ok => "ok",
            Self::Note => "note",
            Self::Problem => "problem",
        }
    }
}

/// The result of one check.
#[derive(Debug)]
pub struct DoctorFinding {
    pub doctor_check: DoctorCheck,
    pub severity: FindingSeverity,
    pub detail_message: String,
    /// The remedies that a front end appends to `detail_message` as sentences.
    pub detail_remedies: Vec<Remedy>,
    /// The actions that resolve the finding, in order.
    pub fix_actions: Vec<RemedyAction>,
    /// Whether `--fix` performs `fix_actions`.
    pub is_auto_fixable: bool,
}

impl DoctorFinding {
    pub(super) fn new_ok(doctor_check: DoctorCheck, detail_message: impl Into<String>) -> Self {
        Self {
            doctor_check,
            severity: FindingSeverity::Ok,
            detail_message: detail_message.into(),
            detail_remedies: Vec::new(),
            fix_actions: Vec::new(),
            is_auto_fixable: false,
        }
    }

    pub(super) fn new_note(doctor_check: DoctorCheck, detail_message: impl Into<String>) -> Self {
        Self {
            severity: FindingSeverity::Note,
            ..Self::new_ok(doctor_check, detail_message)
        }
    }

    pub(super) fn new_problem(
        doctor_check: DoctorCheck,
        detail_message: impl Into<String>,
    ) -> Self {
        Self {
            severity: FindingSeverity::Problem,
            ..Self::new_ok(doctor_check, detail_message)
        }
    }

    pub(super) fn from_error(doctor_check: DoctorCheck, error: &anyhow::Error) -> Self {
        let error_report = ErrorReport::from_error(error);
        Self::new_problem(doctor_check, error_report.message)
            .with_detail_remedies(error_report.remedies)
    }

    pub(super) fn with_detail_remedies(
        mut self,
        remedies: impl IntoIterator<Item = Remedy>,
    ) -> Self {
        self.detail_remedies.extend(remedies);
        self
    }

    pub(super) fn with_action(mut self, fix_action: RemedyAction) -> Self {
        self.fix_actions.push(fix_action);
        self
    }

    /// Sets `fix_actions` that `--fix` can perform, because they have no placeholders.
    pub(super) fn with_automatic_fix(self, fix_actions: impl Into<Vec<RemedyAction>>) -> Self {
        Self {
            is_auto_fixable: true,
            fix_actions: fix_actions.into(),
            ..self
        }
    }
}
