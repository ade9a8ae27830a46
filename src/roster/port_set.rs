//! Sets of protocols and ports, for comparing what two policies allow.

use std::ops::Range;

use super::policy::{PROTOCOL_ICMP, PROTOCOL_ICMPV6, PortSelector};

const PORT_COUNT: u32 = 1 << 16;
const KEY_COUNT: u32 = 256 * PORT_COUNT;

/// Sorted, disjoint and non-adjacent ranges of the key `protocol * PORT_COUNT + port`. Each range
/// is a start and an exclusive end.
#[derive(Clone, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct PortSet(Vec<(u32, u32)>);

impl PortSet {
    /// Returns the union of the `rule_ports` of several rules, where `None` means everything.
    pub fn from_rule_ports<'a>(
        rule_ports: impl Iterator<Item = Option<&'a [PortSelector]>>,
    ) -> Self {
        let mut key_ranges = Vec::new();
        for port_selectors in rule_ports {
            let Some(port_selectors) = port_selectors else {
                return Self(vec![(0, KEY_COUNT)]);
            };
            for port_selector in port_selectors {
                let (first_port, last_port) =
                    (port_selector.range.clone()).map_or((0, u16::MAX), |range| range.into_inner());
                let icmpv6_protocol =
                    (port_selector.protocol == PROTOCOL_ICMP).then_some(PROTOCOL_ICMPV6);
                for protocol in icmpv6_protocol.into_iter().chain([port_selector.protocol]) {
                    let first_key = u32::from(protocol) * PORT_COUNT;
                    key_ranges.push((
                        first_key + u32::from(first_port),
                        first_key + u32::from(last_port) + 1,
                    ));
                }
            }
        }
        key_ranges.sort_unstable();
        key_ranges.dedup_by(|next_range, merged_range| {
            let is_contiguous = next_range.0 <= merged_range.1;
            if is_contiguous {
                merged_range.1 = merged_range.1.max(next_range.1);
            }
            is_contiguous
        });
        Self(key_ranges)
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn difference(&self, removed_set: &Self) -> Self {
        let mut key_ranges = Vec::new();
        for &(mut start_key, end_key) in &self.0 {
            let first_index = removed_set
                .0
                .partition_point(|removed_range| removed_range.1 <= start_key);
            for &(removed_start, removed_end) in (removed_set.0[first_index..].iter())
                .take_while(|removed_range| removed_range.0 < end_key)
            {
                key_ranges.push((start_key, removed_start));
                start_key = removed_end;
            }
            key_ranges.push((start_key, end_key));
        }
        key_ranges.retain(|(start_key, end_key)| start_key < end_key);
        Self(key_ranges)
    }

    /// Returns the selectors of the set, and `false`. If the set has most protocols, returns those of
    /// its complement, and `true`.
    pub fn to_selectors(&self) -> (Vec<PortSelector>, bool) {
        let key_count: u32 = self
            .0
            .iter()
            .map(|(start_key, end_key)| end_key - start_key)
            .sum();
        if key_count > KEY_COUNT / 2 {
            return (
                Self(vec![(0, KEY_COUNT)]).difference(self).to_selectors().0,
                true,
            );
        }
        let mut port_selectors: Vec<_> = (self.0.iter())
            .flat_map(|&(start_key, end_key)| split_by_protocol(start_key..end_key))
            .collect();
        // The selector `icmp` covers both IP versions.
        if port_selectors
            .iter()
            .any(|port_selector| port_selector.protocol == PROTOCOL_ICMP)
        {
            port_selectors.retain(|port_selector| port_selector.protocol != PROTOCOL_ICMPV6);
        }
        (port_selectors, false)
    }
}

fn split_by_protocol(key_range: Range<u32>) -> impl Iterator<Item = PortSelector> {
    (key_range.start / PORT_COUNT..key_range.end.div_ceil(PORT_COUNT)).map(move |protocol| {
        let first_key = protocol * PORT_COUNT;
        let first_port = key_range.start.saturating_sub(first_key) as u16;
        let last_port = (key_range.end - 1 - first_key).min(u16::MAX.into()) as u16;
        PortSelector {
            protocol: protocol as u8,
            range: ((first_port, last_port) != (0, u16::MAX)).then_some(first_port..=last_port),
        }
    })
}
