//! System tests, which run the real binary with real TUN interfaces in network namespaces. The
//! `tests/run` script runs these tests.

#[path = "../lab/mod.rs"]
mod lab;

mod address_rule;
mod api;
mod backups;
mod bad_input;
mod broadcasts;
mod congestion;
mod datagrams;
mod delivery;
mod demo;
mod doctor;
mod enrolment;
mod exit_dns;
mod filter;
mod gateway_errors;
mod gateways;
mod group_membership;
mod host_coexistence;
mod hostile_networks;
mod lan_mode;
mod leak_matrix;
mod library;
mod lifecycle;
mod macos_install;
mod map;
mod member_commands;
mod member_names;
mod mesh_key;
mod metrics;
mod multicast;
mod names;
mod nat_and_roaming;
mod no_root;
mod offloads;
mod packet_filters;
mod path_changes;
mod port_mapping;
mod public_interface;
mod release;
mod routing;
mod security_guarantees;
mod settings;
mod several_networks;
mod shared_links;
mod shared_nat;
mod simulator;
mod storage;
mod terminal_output;
mod traffic_control;
mod trust;
mod warnings;
mod xnu;
