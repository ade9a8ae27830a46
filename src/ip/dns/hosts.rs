//! Responses from a hosts file (`hosts(5)`), which an exit node consults before its DNS servers.

use std::collections::BTreeMap;
use std::net::IpAddr;

use simple_dns::rdata::RData;
use simple_dns::{CLASS, Name, QTYPE, ResourceRecord, TYPE};

use super::zones::parse_reverse_name;
use super::{build_empty_response, validate_dns_query};

/// The TTL of DNS records built from the hosts file. It is short because the file can change at any
/// time.
const DNS_TTL_SECONDS: u32 = 10;

#[derive(Default)]
pub struct HostsTable {
    /// The addresses of each host name, keyed by the lower-case name.
    addresses_by_name: BTreeMap<String, Vec<IpAddr>>,
    /// The canonical name of each address: the first name on the first hosts file line that lists
    /// the address.
    canonical_names: BTreeMap<IpAddr, String>,
}

/// Returns whether `address` has the same meaning on another host. The unspecified address is
/// accepted, because DNS blocklists use it.
fn is_address_valid_remotely(address: &IpAddr) -> bool {
    let is_link_local = match address {
        IpAddr::V4(address) => address.is_link_local(),
        IpAddr::V6(address) => address.is_unicast_link_local(),
    };
    !(is_link_local || address.is_loopback() || address.is_multicast())
}

impl HostsTable {
    /// Parses the hosts file `hosts_file_text`. Invalid lines are skipped, as are the entries that
    /// Hopvine wrote for the members of this host's networks.
    pub fn parse(hosts_file_text: &str) -> Self {
        let mut hosts_table = Self::default();
        let mut member_domain_suffix = None;
        for line in hosts_file_text.lines().map(str::trim) {
            if let Some(mesh_domain) = line.strip_prefix("# BEGIN hopvine ") {
                member_domain_suffix = Some(format!(".{mesh_domain}"));
            } else if line.starts_with("# END hopvine ") {
                member_domain_suffix = None;
            }
            let uncommented_text = line.split('#').next().unwrap_or_default();
            let mut line_fields = uncommented_text.split_whitespace().peekable();
            let address = line_fields
                .next()
                .and_then(|address_field| address_field.parse().ok());
            let Some((address, &first_name)) = address
                .filter(is_address_valid_remotely)
                .zip(line_fields.peek())
            else {
                continue;
            };
            if member_domain_suffix
                .as_ref()
                .is_some_and(|domain_suffix| first_name.ends_with(domain_suffix.as_str()))
            {
                continue;
            }
            if !address.is_unspecified() {
                hosts_table
                    .canonical_names
                    .entry(address)
                    .or_insert_with(|| first_name.to_owned());
            }
            for hostname in line_fields {
                let normalized_hostname = hostname.trim_end_matches('.').to_ascii_lowercase();
                let addresses = hosts_table
                    .addresses_by_name
                    .entry(normalized_hostname)
                    .or_default();
                if !addresses.contains(&address) {
                    addresses.push(address);
                }
            }
        }
        hosts_table
    }

    /// Builds the response to `query_bytes`, or returns `None` unless it is an A, AAAA or PTR query
    /// for a name or address in the hosts file. A name that is listed in one address family has no
    /// records in the other, because `getaddrinfo` does not query DNS after a match in the file.
    pub fn build_response(&self, query_bytes: &[u8]) -> Option<Vec<u8>> {
        let dns_query = validate_dns_query(query_bytes).ok()?;
        let dns_question = dns_query.questions.first()?;
        if dns_question.qclass != CLASS::IN.into() {
            return None;
        }
        let queried_name = dns_question.qname.to_string().to_ascii_lowercase();
        let answer_rdata: Vec<RData<'_>> = match dns_question.qtype {
            QTYPE::TYPE(record_type @ (TYPE::A | TYPE::AAAA)) => {
                let addresses = self.addresses_by_name.get(&queried_name)?.iter();
                addresses
                    .map(|address| match *address {
                        IpAddr::V4(address) => RData::A(address.into()),
                        IpAddr::V6(address) => RData::AAAA(address.into()),
                    })
                    .filter(|record_data| record_data.type_code() == record_type)
                    .collect()
            }
            QTYPE::TYPE(TYPE::PTR) => {
                let (prefix, is_exact) =
                    parse_reverse_name(&Vec::from_iter(queried_name.split('.')))?;
                let is_full_length_prefix =
                    is_exact && prefix.prefix_len() == prefix.max_prefix_len();
                let canonical_name = self
                    .canonical_names
                    .get(&prefix.addr())
                    .filter(|_| is_full_length_prefix)?;
                vec![RData::PTR(Name::new(canonical_name).ok()?.into())]
            }
            _ => return None,
        };
        let mut dns_response = build_empty_response(&dns_query);
        dns_response.answers = answer_rdata
            .into_iter()
            .map(|record_data| {
                ResourceRecord::new(
                    dns_question.qname.clone(),
                    CLASS::IN,
                    DNS_TTL_SECONDS,
                    record_data,
                )
            })
            .collect();
        dns_response.build_bytes_vec_compressed().ok()
    }
}
