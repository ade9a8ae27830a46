//! Hopvine is a serverless mesh VPN. This library runs a member of a network inside a Rust program,
//! with no root and no network interface.
//!
//! A [`NodeBuilder`] creates or joins a network and starts a [`Node`]. The node provides
//! [`TcpListener`]s, [`TcpStream`]s, [`UdpSocket`]s that can join multicast groups, invites and an
//! [`EventStream`].
//!
//! ```no_run
//! use tokio::io::AsyncWriteExt;
//!
//! # async fn send_greeting(invite: &str) -> std::io::Result<()> {
//! let node = hopvine::NodeBuilder::new("state").name("ana").join_network(invite).await?;
//! let mut stream = node.connect_tcp("ben:7000").await?;
//! stream.write_all(b"hello").await?;
//! stream.shutdown().await?;
//! # Ok(())
//! # }
//! ```
//!
//! The library installs no signal handler, panic hook or logger, and never exits the process. It
//! logs through `tracing`. Several nodes can run in one process, and their futures work on any async
//! runtime.

#![warn(missing_docs)]

mod aodv;
mod api;
#[doc(hidden)]
pub mod cli;
mod crypto;
mod daemon;
mod drop;
#[cfg(any(test, fuzzing))]
#[doc(hidden)]
pub mod fuzzing;
mod ip;
#[cfg(test)]
mod layout;
mod library;
mod link;
mod maodv;
mod node;
mod os;
mod panics;
mod picture;
mod roster;
mod sim;
mod text;
mod time;
mod units;
mod wire;

pub use api::event::{Event, GroupMembership, GroupState, LinkState, RouteState};
pub use api::report::MemberReport;
pub use api::subscription::EventStream;
pub use library::{Node, NodeBuilder, TcpListener, TcpStream, UdpSocket};
pub use roster::MembershipStatus;

/// The types of the warnings in an [`Event`], and of their remedies.
pub mod warning {
    pub use crate::api::error_report::ErrorReport;
    pub use crate::api::lan::{LanClash, LanClashResolutionReason};
    pub use crate::api::remedy::{Remedy, RemedyAction, RemedyTargetNode};
    pub use crate::api::warning::{
        ConditionReport, DaemonSubsystem, ForwardUnreachableReason, RevocationAttribution,
        RosterSetting, VoidAdmissionReason, Warning, WarningOrNote, WarningReport, WarningSubject,
    };
}

/// Exported only for the benchmark's charts.
#[doc(hidden)]
pub use picture::chart::draw_bar_chart;
