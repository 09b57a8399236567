//! How one configuration differs from another.

use std::collections::{BTreeSet, HashMap};
use std::sync::Arc;

use pbgp_control::{Change, Effect};
use pbgp_policy::Policy;

use super::{Config, NeighborConfig};

/// The keys whose fields differ between two values.
macro_rules! differing {
    ($old:expr, $new:expr, { $($key:literal: $($field:ident).+),* $(,)? }) => {
        [$(($key, $old.$($field).+ != $new.$($field).+)),*]
            .into_iter()
            .filter_map(|(key, differs)| differs.then(|| key.to_owned()))
            .collect::<Vec<String>>()
    };
}

impl Config {
    /// The keys that differ in `new` and cannot change while the daemon runs.
    pub fn fixed_keys_changed_by(&self, new: &Self) -> Vec<String> {
        differing!(self, new, {
            "asn": router.asn,
            "router-id": router.router_id,
            "cluster-id": router.cluster_id,
            "fib.enabled": router.install_routes,
            "control-socket": control_socket,
            "listen": listen,
            "decision-log": decision_log,
        })
    }

    /// What a reload to `new` does.
    pub fn changes_to(&self, new: &Self) -> Vec<Change> {
        let change = |subject: String, effect, keys| Change {
            subject,
            effect,
            keys,
        };
        let tables = differing!(self, new, { "rank": rank_file, "fib": install, "next-hops": next_hops, "fib.adopt-time": adopt_time, "rpki": rpki, "metrics": monitoring.metrics, "bmp": monitoring.collectors, "mrt": monitoring.update_log });
        let mut changes: Vec<_> = tables
            .into_iter()
            .map(|table| change(table, Effect::Updated, Vec::new()))
            .collect();

        let [old_networks, new_networks] =
            [self, new].map(|config| config.networks.iter().collect::<BTreeSet<_>>());
        for network in old_networks.symmetric_difference(&new_networks) {
            let effect = if new_networks.contains(network) {
                Effect::Added
            } else {
                Effect::Removed
            };
            changes.push(change(format!("network {network}"), effect, Vec::new()));
        }

        let subject = |neighbor: &NeighborConfig| format!("neighbor {}", neighbor.key);
        let mut old_neighbors: HashMap<_, _> = self
            .neighbors
            .iter()
            .map(|neighbor| (&neighbor.key, neighbor))
            .collect();
        for neighbor in &new.neighbors {
            changes.push(match old_neighbors.remove(&neighbor.key) {
                None => change(subject(neighbor), Effect::Added, Vec::new()),
                Some(old) if old == neighbor => continue,
                Some(old) => {
                    let effect = if old.needs_reset_for(neighbor) {
                        Effect::Reset
                    } else {
                        Effect::Updated
                    };
                    change(subject(neighbor), effect, differing_keys(old, neighbor))
                }
            });
        }
        let removed = self
            .neighbors
            .iter()
            .filter(|neighbor| old_neighbors.contains_key(&neighbor.key));
        changes
            .extend(removed.map(|neighbor| change(subject(neighbor), Effect::Removed, Vec::new())));
        changes
    }

    /// Swaps each policy for an equal one of `old`. Comparing them is then instant, where it could
    /// take milliseconds for each neighbor, on threads that have none to spare.
    pub fn share_policies_with(&mut self, old: &mut Self) {
        let mut known: Vec<_> = old.policies().map(|policy| Arc::clone(policy)).collect();
        known.sort_by_key(Arc::as_ptr);
        known.dedup_by_key(|policy| Arc::as_ptr(policy));
        // The key is kept alive, so that its address stays its own.
        let mut swaps = HashMap::new();
        for policy in self.policies() {
            let equal = || {
                known
                    .iter()
                    .find(|known| *known == policy)
                    .unwrap_or(policy)
                    .clone()
            };
            let (_, shared) = swaps
                .entry(Arc::as_ptr(policy))
                .or_insert_with(|| (Arc::clone(policy), equal()));
            *policy = Arc::clone(shared);
        }
    }

    fn policies(&mut self) -> impl Iterator<Item = &mut Arc<Policy>> {
        let routings = self
            .neighbors
            .iter_mut()
            .map(|neighbor| &mut neighbor.routing);
        routings
            .flat_map(|routing| [&mut routing.import, &mut routing.export])
            .chain([&mut self.install.policy])
    }
}

fn differing_keys(old: &NeighborConfig, new: &NeighborConfig) -> Vec<String> {
    differing!(old, new, {
        "asn": session.neighbor_asn,
        "description": description,
        "port": transport.port,
        "local-address": transport.local_address,
        "multihop": transport.hops,
        "ttl-security": transport.ttl_security,
        "md5-password": transport.password,
        "next-hop-ipv4": transport.next_hop_ipv4,
        "next-hop-ipv6": transport.next_hop_ipv6,
        "passive": session.passive,
        "hold-time": session.hold_time,
        "families": session.families,
        "local-role": session.extensions.local_role,
        "require-role": session.extensions.require_role,
        "extended-messages": session.extensions.extended_messages,
        "extended-open": session.extensions.extended_open,
        "extended-next-hop": session.extensions.extended_next_hop,
        "graceful-restart": session.extensions.graceful_restart,
        "restart-time": session.extensions.restart_time,
        "stale-time": session.extensions.stale_time,
        "send-hold-time": session.extensions.send_hold_time,
        "max-prefixes": prefix_limit,
        "bfd": bfd,
        "import": routing.import,
        "export": routing.export,
        "local-pref": routing.local_pref,
        "next-hop-self": routing.next_hop_self,
        "route-reflector-client": routing.reflector_client,
        "mrai": routing.mrai,
        "mrai-dup": routing.mrai_dup,
        "mrai-exempt-share": routing.mrai_exempt_share,
        "add-path-receive": session.extensions.add_path_receive,
        "add-path-send": routing.add_path_send,
        "add-path-share": routing.add_path_share,
        "best-external": routing.best_external,
        "enforce-first-as": routing.enforce_first_as,
        "graceful-shutdown": routing.graceful_shutdown,
        "default-originate": routing.default_originate,
        "allow-as-sets": routing.allow.as_sets,
        "allow-empty-path": routing.allow.empty_path,
        "allow-martians": routing.allow.martians,
        "allow-off-link-next-hop": routing.allow.off_link_next_hop,
        "allow-validation-state": routing.allow.validation_state,
        "max-memory-mib": routing.memory_limit,
    })
}
