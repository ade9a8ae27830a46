//! The feasibility condition of Babel (RFC 8966, 2.4), which guarantees loop freedom. It replaces
//! AODVv2's `LoopFree` test, which allows loops.
//!
//! A node stores the best rank (sequence number and metric) that it has ever advertised for a
//! destination, and accepts a next hop only if that neighbour advertised a strictly better rank. A
//! link costs at least 1, so a node advertises a worse rank than it received. The best rank
//! therefore improves strictly along every next hop, and a cycle would need a rank that is better
//! than itself.

use crate::wire::routing::RouteRank;

/// The best rank that this node has advertised for a destination. It never gets worse, and it
/// outlives the route.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct FeasibilityDistance<F>(Option<RouteRank<F>>);

impl<F> Default for FeasibilityDistance<F> {
    fn default() -> Self {
        Self(None)
    }
}

impl<F: Copy + Ord> FeasibilityDistance<F> {
    pub fn is_feasible(self, advertised_rank: RouteRank<F>) -> bool {
        Some(advertised_rank) > self.0
    }

    pub fn record_advertised_rank(&mut self, advertised_rank: RouteRank<F>) {
        self.0 = self.0.max(Some(advertised_rank));
    }

    pub fn best_rank(self) -> Option<RouteRank<F>> {
        self.0
    }
}

#[cfg(test)]
impl FeasibilityDistance<u64> {
    /// Applies the `LoopFree` test of AODVv2 5.6 and 6.1 as written: at the same sequence number,
    /// an advertised route is loop-free if the stored route costs at most one link more than the
    /// advertised one.
    pub fn is_loop_free_per_draft(self, advertised_rank: RouteRank<u64>) -> bool {
        self.0.is_none_or(|stored_route_rank| {
            let link_cost = crate::link::HOP_COST;
            advertised_rank.route_freshness > stored_route_rank.route_freshness
                || advertised_rank.route_freshness == stored_route_rank.route_freshness
                    && stored_route_rank.aodv_route_metric.0
                        <= advertised_rank
                            .aodv_route_metric
                            .0
                            .saturating_add(link_cost)
        }) || self.is_feasible(advertised_rank)
    }
}
