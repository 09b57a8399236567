//! How one configuration differs from another.

use std::collections::{BTreeMap, BTreeSet, HashMap, HashSet};
use std::sync::Arc;

use pbgp_control::{Change, Effect};
use pbgp_engine::{Allowances, Extensions, RoutingConfig, SessionConfig};
use pbgp_policy::Policy;

use super::{Config, NeighborConfig, Transport};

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
            "fib.metric": fib_metric, "fib.table": fib_table,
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
        let tables = differing!(self, new, { "redistribute": redistribution, "always-compare-med": always_compare_med,
            "fib.keep-on-stop": keeps_routes_on_stop,
            "rank": rank_file, "rank.unranked": unranked, "fib": install, "fib.predictive-reroute": prediction, "next-hops": next_hops, "fib.adopt-time": adopt_time,
            "fib.reconnect-time": reconnect_time, "rpki": rpki, "metrics": monitoring.metrics, "bmp": monitoring.collectors, "mrt": monitoring.update_log,
            "bfd": bfd_peers });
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

        let statics = [self, new]
            .map(|config| config.statics.chunk_by(|a, b| a.prefix == b.prefix))
            .map(|runs| BTreeMap::from_iter(runs.map(|run| (run[0].prefix, run))));
        for prefix in BTreeSet::from_iter(statics.iter().flat_map(BTreeMap::keys)) {
            let effect = match statics.each_ref().map(|routes| routes.get(prefix)) {
                [old, new] if old == new => continue,
                [None, _] => Effect::Added,
                [_, None] => Effect::Removed,
                _ => Effect::Updated,
            };
            changes.push(change(format!("static {prefix}"), effect, Vec::new()));
        }

        let subject = |neighbor: &NeighborConfig| format!("neighbor {}", neighbor.name());
        let mut old_neighbors: HashMap<_, _> =
            self.all_neighbors().map(|it| (it.name(), it)).collect();
        for neighbor in new.all_neighbors() {
            changes.push(match old_neighbors.remove(&neighbor.name()) {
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
        let removed =
            (self.all_neighbors()).filter(|neighbor| old_neighbors.contains_key(&neighbor.name()));
        changes
            .extend(removed.map(|neighbor| change(subject(neighbor), Effect::Removed, Vec::new())));
        changes
    }

    /// Swaps each policy for an equal one of `old`. Comparing them is then instant, where it could
    /// take milliseconds for each neighbor, on threads that have none to spare.
    pub fn share_policies_with(&mut self, old: &mut Self) {
        let mut known: HashSet<_> = old.policies().map(|policy| Arc::clone(policy)).collect();
        // The key is kept alive, so that its address stays its own.
        let mut swaps = HashMap::new();
        for policy in self.policies() {
            let swap = || {
                (
                    Arc::clone(policy),
                    known.take(policy).unwrap_or(Arc::clone(policy)),
                )
            };
            *policy = Arc::clone(&swaps.entry(Arc::as_ptr(policy)).or_insert_with(swap).1);
        }
    }

    fn all_neighbors(&self) -> impl Iterator<Item = &NeighborConfig> {
        self.neighbors.iter().chain(&self.templates)
    }

    fn policies(&mut self) -> impl Iterator<Item = &mut Arc<Policy>> {
        let routings = self
            .neighbors
            .iter_mut()
            .chain(&mut self.templates)
            .map(|neighbor| &mut neighbor.routing);
        routings
            .flat_map(|routing| [&mut routing.import, &mut routing.export])
            .chain([&mut self.install.policy])
    }
}

/// The keys of the fields that differ. Each field must be listed, so a new one cannot be forgotten.
macro_rules! differing_fields {
    ($type:ident, $old:expr, $new:expr, { $($field:ident: $key:expr),* $(,)? }) => {{
        let $type { $($field),* } = $old;
        [$(($key, *$field != $new.$field)),*]
    }};
}

/// For a field that is compared in its parts, or that no neighbor's key sets.
const NO_KEY: &str = "";

fn differing_keys(old: &NeighborConfig, new: &NeighborConfig) -> Vec<String> {
    let own = differing_fields!(NeighborConfig, old, new, {
        key: NO_KEY, session: NO_KEY, transport: NO_KEY, routing: NO_KEY,
        groups: "group", is_disabled: "disabled", admission: "max-neighbors",
        disable_after_error: "disable-after-error",
        description: "description", limit_restart: "max-prefixes", bfd: "bfd", probe: "probe",
    });
    let session = differing_fields!(SessionConfig, &old.session, new.session, {
        local_asn: "local-as", router_id: NO_KEY, extensions: NO_KEY,
        neighbor_asn: "asn", passive: "passive", hold_time: "hold-time", families: "families",
    });
    let transport = differing_fields!(Transport, &old.transport, new.transport, {
        port: "port", local_address: "local-address", hops: "multihop",
        ttl_security: "ttl-security", password: "md5-password",
        next_hop_ipv4: "next-hop-ipv4", next_hop_ipv6: "next-hop-ipv6",
    });
    let (old_extensions, new_extensions) = (&old.session.extensions, &new.session.extensions);
    let extensions = differing_fields!(Extensions, old_extensions, new_extensions, {
        local_role: "local-role", require_role: "require-role",
        extended_messages: "extended-messages", extended_open: "extended-open",
        extended_next_hop: "extended-next-hop", graceful_restart: "graceful-restart",
        restart_time: "restart-time", stale_time: "stale-time", send_hold_time: "send-hold-time",
        graceful_notification: "graceful-notification", long_lived_stale_time: "long-lived-stale-time",
        keepalive_time: "keepalive-time", hostname: "hostname",
        add_path_receive: "add-path-receive", add_path_send: NO_KEY,
    });
    let routing = differing_fields!(RoutingConfig, &old.routing, new.routing, {
        import: "import", export: "export", local_pref: "local-pref",
        next_hop_self: "next-hop-self", reflector_client: "route-reflector-client",
        mrai: "mrai", mrai_dup: "mrai-dup", mrai_exempt_share: "mrai-exempt-share",
        add_path_send: "add-path-send", add_path_share: "add-path-share",
        best_external: "best-external", enforce_first_as: "enforce-first-as",
        graceful_shutdown: "graceful-shutdown", default_originate: "default-originate",
        third_party_next_hop: "third-party-next-hop",
        ignore_graceful_shutdown: "ignore-graceful-shutdown", prefer_older: "prefer-older",
        weight: "weight", ignore_no_export: "ignore-no-export", limits: "prefix-limits",
        allow: NO_KEY, is_avoided: NO_KEY, memory_limit: "max-memory-mib", prefix_limit: "max-prefixes",
    });
    let allow = differing_fields!(Allowances, &old.routing.allow, new.routing.allow, {
        own_as: "allow-own-as",
        as_sets: "allow-as-sets", empty_path: "allow-empty-path", martians: "allow-martians",
        off_link_next_hop: "allow-off-link-next-hop", validation_state: "allow-validation-state",
    });
    let mut keys = Vec::new();
    for (key, differs) in [
        &session[..],
        &own,
        &transport,
        &extensions,
        &routing,
        &allow,
    ]
    .concat()
    {
        if differs && key != NO_KEY && !keys.contains(&key) {
            keys.push(key);
        }
    }
    keys.into_iter().map(str::to_owned).collect()
}
