//! A compiled policy, and its evaluation in stages.

use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher, Hash, Hasher};
use std::sync::Arc;

use ipnet::IpNet;
use pbgp_wire::{Asn, PathAttributes};
use serde::Deserialize;

use crate::as_set::AsSet;
use crate::change::Change;
use crate::condition::{PrefixCondition, RouteCondition, Test};
use crate::{Effects, NewNextHop, RouteFacts, Rpki, SentOrigins};

pub(crate) const MAX_RULES: usize = u128::BITS as usize;

/// Some of a policy's rules.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct Rules([u64; 2]);

impl Rules {
    /// Whether there are none.
    pub fn is_empty(self) -> bool {
        self.0 == [0; 2]
    }

    fn insert(&mut self, rule: usize) {
        self.0[rule / 64] |= 1 << (rule % 64);
    }

    fn iter(self) -> impl Iterator<Item = usize> {
        let mut bits = u128::from(self.0[1]) << 64 | u128::from(self.0[0]);
        std::iter::from_fn(move || {
            let rule = bits.trailing_zeros() as usize;
            bits &= bits.checked_sub(1)?;
            Some(rule)
        })
    }
}

/// What a policy says of a route.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Verdict {
    /// Accepted, with the rules that change it.
    Accept(Rules),
    /// Rejected.
    Reject {
        /// The rule that said so, or none if the route ran off the end.
        rule: Option<usize>,
    },
}

/// How a rule ends the evaluation.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Action {
    Accept,
    Reject,
}

pub(crate) fn digest(value: impl Hash) -> u64 {
    BuildHasherDefault::<DefaultHasher>::new().hash_one(value)
}

#[derive(Debug, PartialEq, Eq, Hash)]
pub(crate) struct Rule {
    digest: u64,
    pub name: Option<String>,
    pub policy: String,
    /// Its place in that policy, from 1.
    pub number: usize,
    pub route_tests: Vec<Test<RouteCondition>>,
    pub prefix_tests: Vec<Test<PrefixCondition>>,
    pub changes: Vec<Change>,
    /// Later conditions see its changes to the communities. It has no `prefix_tests`.
    pub is_visible: bool,
    pub action: Option<Action>,
}

impl Rule {
    pub fn new(policy: &str, number: usize, action: Option<Action>) -> Self {
        Self {
            digest: 0,
            name: None,
            policy: policy.to_owned(),
            number,
            route_tests: Vec::new(),
            prefix_tests: Vec::new(),
            changes: Vec::new(),
            is_visible: false,
            action,
        }
    }

    /// For when it is whole.
    pub fn sealed(self) -> Self {
        Self {
            digest: digest(&self),
            ..self
        }
    }

    pub fn describe(&self) -> String {
        let name = self.name.as_ref().map(|name| format!(" ({name})"));
        format!(
            "policy {}, rule {}{}",
            self.policy,
            self.number,
            name.unwrap_or_default()
        )
    }

    /// Whether no route gets past it.
    pub fn is_final(&self) -> bool {
        self.action.is_some() && self.route_tests.is_empty() && self.prefix_tests.is_empty()
    }
}

/// Up to 128 rules. Two policies are equal if their names, rules and the contents of their sets
/// are, however those were spelled.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Policy {
    /// It comes first, so that each of a thousand policies is told from the others at once.
    digest: u64,
    pub(crate) name: String,
    pub(crate) rules: Vec<Arc<Rule>>,
    /// Those that discard, or set a next hop, which may lie in a black hole.
    discarding: Rules,
    /// Whether a rule has `log`.
    logs: bool,
    /// What its first rule that takes ASes out of the path takes.
    pub(crate) removed_asns: Option<AsSet>,
}

impl Hash for Policy {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.digest.hash(state);
    }
}

impl Policy {
    pub(crate) fn new(name: String, rules: Vec<Arc<Rule>>) -> Self {
        let may_discard = |change: &Change| {
            matches!(
                change,
                Change::Discard | Change::NextHop(NewNextHop::Address(_))
            )
        };
        let mut discarding = Rules::default();
        for (index, rule) in rules.iter().enumerate() {
            if rule.changes.iter().any(may_discard) {
                discarding.insert(index);
            }
        }
        let digests = Vec::from_iter(rules.iter().map(|rule| rule.digest));
        let mut changes = rules.iter().flat_map(|rule| &rule.changes);
        Self {
            logs: changes
                .clone()
                .any(|change| matches!(change, Change::Log(_))),
            removed_asns: changes.find_map(Change::removed_asns).cloned(),
            digest: digest((&name, digests)),
            name,
            rules,
            discarding,
        }
    }

    /// The built-in `accept-all`.
    pub fn accept_all() -> Self {
        Self::always("accept-all", Action::Accept)
    }

    /// The built-in `reject-all`.
    pub fn reject_all() -> Self {
        Self::always("reject-all", Action::Reject)
    }

    fn always(name: &str, action: Action) -> Self {
        let rule = Rule::new(name, 1, Some(action)).sealed();
        Self::new(name.to_owned(), vec![Arc::new(rule)])
    }

    /// Its name, or the names that it was joined from.
    pub fn name(&self) -> &str {
        &self.name
    }

    /// `true` if it accepts every route unchanged, and `false` if it accepts none. One that logs is neither.
    #[inline]
    pub fn constant(&self) -> Option<bool> {
        let accepts = |rule: &Arc<Rule>| rule.action == Some(Action::Accept);
        if !self.rules.iter().any(accepts) {
            return (!self.logs).then_some(false);
        }
        let first = self.rules.first()?;
        (first.is_final() && accepts(first) && first.changes.is_empty()).then_some(true)
    }

    /// Whether a change in the RPKI can change a verdict.
    pub fn uses_rpki(&self) -> bool {
        let mut tests = self.rules.iter().flat_map(|rule| &rule.prefix_tests);
        tests.any(|test| matches!(test.condition, PrefixCondition::Rpki(_))) || self.uses_aspa()
    }

    /// Whether [`Affected::Paths`](crate::Affected::Paths) can change what it screens.
    pub fn uses_aspa(&self) -> bool {
        let mut tests = self.rules.iter().flat_map(|rule| &rule.route_tests);
        tests.any(|test| matches!(test.condition, RouteCondition::Aspa(_)))
    }

    /// Whether [`Self::judge_export`] cannot tell the origin that it is to validate, since its rules
    /// take different ASes out of the path.
    pub fn obscures_origin(&self) -> bool {
        let mut tests = self.rules.iter().flat_map(|rule| &rule.prefix_tests);
        let mut removed = self.changes().filter_map(Change::removed_asns);
        removed.any(|set| Some(set) != self.removed_asns.as_ref())
            && tests.any(|test| matches!(test.condition, PrefixCondition::Rpki(_)))
    }

    /// Whether it has a rule with `set-med = "igp-cost"`.
    pub fn uses_igp_cost(&self) -> bool {
        self.makes(&Change::MedFromIgp)
    }

    /// Whether it has a rule with `fallback`.
    pub fn makes_fallbacks(&self) -> bool {
        self.makes(&Change::Fallback)
    }

    /// Whether what it does to a route can change with the way to its next hop.
    pub fn depends_on_resolution(&self) -> bool {
        let mut tests = self.rules.iter().flat_map(|rule| &rule.route_tests);
        self.uses_igp_cost()
            || tests.any(|test| matches!(test.condition, RouteCondition::Discard(_)))
    }

    /// Whether it has a rule with `discard`.
    pub fn makes_discards(&self) -> bool {
        self.makes(&Change::Discard)
    }

    /// Whether it has a rule with `set-weight`.
    pub fn sets_weight(&self) -> bool {
        self.changes().any(|it| matches!(it, Change::Weight(_)))
    }

    /// Whether it has a rule with `set-next-hop`.
    pub fn sets_next_hop(&self) -> bool {
        self.changes().any(|it| matches!(it, Change::NextHop(_)))
    }

    /// Whether it changes anything but where the traffic goes.
    pub fn changes_attributes(&self) -> bool {
        self.changes().any(|change| *change != Change::Discard)
    }

    pub(crate) fn makes(&self, change: &Change) -> bool {
        self.changes().any(|made| made == change)
    }

    fn changes(&self) -> impl Iterator<Item = &Change> {
        self.rules.iter().flat_map(|rule| &rule.changes)
    }

    /// Whether one of `rules`, or any rule at all, can have a route's traffic dropped.
    pub fn may_discard(&self, rules: Option<Rules>) -> bool {
        let Rules(given) = rules.unwrap_or(self.discarding);
        given
            .iter()
            .zip(self.discarding.0)
            .any(|(given, ours)| given & ours != 0)
    }

    /// Whether one of `rules` has `discard`.
    pub fn discards(&self, rules: Rules) -> bool {
        self.select(rules)
            .any(|(_, rule)| rule.changes.contains(&Change::Discard))
    }

    /// The rules that `route` matches, as far as can be told without its prefix.
    pub fn screen(&self, route: &RouteFacts, rpki: &Rpki) -> Rules {
        let mut screened = Rules::default();
        let mut changed = None;
        for (index, rule) in self.rules.iter().enumerate() {
            let seen = changed.as_ref().map(|attributes| RouteFacts {
                attributes,
                ..*route
            });
            let seen = seen.as_ref().unwrap_or(route);
            let passes =
                |test: &Test<RouteCondition>| test.condition.holds(seen, rpki) == test.wanted;
            if rule.route_tests.iter().all(passes) {
                screened.insert(index);
                if rule.action.is_some() && rule.prefix_tests.is_empty() {
                    break;
                }
                if rule.is_visible {
                    let attributes = changed.get_or_insert_with(|| route.attributes.clone());
                    (rule.changes.iter())
                        .for_each(|change| change.apply_to_communities(attributes));
                }
            }
        }
        screened
    }

    /// The verdict on one prefix of a screened route. `origin` is [`RouteFacts::origin`].
    pub fn judge(
        &self,
        screened: Rules,
        prefix: &IpNet,
        origin: Option<Asn>,
        rpki: &Rpki,
    ) -> Verdict {
        let mut validity = None;
        let mut passes = |test: &Test<PrefixCondition>| {
            let holds = match &test.condition {
                PrefixCondition::Within(sets) => sets.iter().any(|set| set.contains(prefix)),
                PrefixCondition::Rpki(states) => {
                    states.contains(validity.get_or_insert_with(|| rpki.validate(prefix, origin)))
                }
            };
            holds == test.wanted
        };
        let mut changing = Rules::default();
        for (index, rule) in self.select(screened) {
            if !rule.prefix_tests.iter().all(&mut passes) {
                continue;
            }
            if !rule.changes.is_empty() {
                changing.insert(index);
            }
            match rule.action {
                Some(Action::Accept) => return Verdict::Accept(changing),
                Some(Action::Reject) => return Verdict::Reject { rule: Some(index) },
                None => {}
            }
        }
        Verdict::Reject { rule: None }
    }

    /// Like [`Self::judge`], but validates the origin that the route would be sent with.
    ///
    /// That depends on the rules that match, which may depend on the origin. So each of the two
    /// origins is tried, and a verdict counts if its own changes lead to that origin.
    pub fn judge_export(
        &self,
        screened: Rules,
        prefix: &IpNet,
        origins: SentOrigins,
        rpki: &Rpki,
    ) -> Verdict {
        let if_kept = self.judge(screened, prefix, origins.kept, rpki);
        if origins.kept == origins.after_removal {
            return if_kept;
        }
        let removes = |verdict| match verdict {
            Verdict::Accept(rules) => self
                .select(rules)
                .flat_map(|(_, rule)| &rule.changes)
                .any(|change| change.removed_asns().is_some()),
            Verdict::Reject { .. } => false,
        };
        match self.judge(screened, prefix, origins.after_removal, rpki) {
            if_removed if removes(if_removed) => if_removed,
            rejection @ Verdict::Reject { .. } if removes(if_kept) => rejection,
            _ => if_kept,
        }
    }

    /// Makes the changes of `rules`, in order, and returns those that are the caller's to make.
    pub fn apply(
        &self,
        rules: Rules,
        attributes: &mut PathAttributes,
        prepend_asn: Asn,
    ) -> Effects {
        let mut effects = Effects::default();
        let repeats_first = attributes.as_path.first_asn() == Some(prepend_asn);
        for change in self.select(rules).flat_map(|(_, rule)| &rule.changes) {
            // An AS that an earlier change has removed must not come back.
            let prepended = if repeats_first {
                attributes.as_path.first_asn()
            } else {
                Some(prepend_asn)
            };
            change.apply(attributes, &mut effects, prepended);
        }
        effects
    }

    /// Whether it has a rule with `log`.
    #[inline]
    pub fn logs(&self) -> bool {
        self.logs
    }

    /// What the log is to say of a route with `verdict`, if anything.
    pub fn log_line(&self, verdict: Verdict) -> Option<&Arc<str>> {
        let deciding = match verdict {
            Verdict::Accept(rules) => rules.iter().last(),
            Verdict::Reject { rule } => rule,
        };
        match self.rules.get(deciding?)?.changes.last()? {
            Change::Log(line) => Some(line),
            _ => None,
        }
    }

    /// Adds the communities by which the rule that gave `verdict` tells why it rejected a route.
    pub fn tag_rejected(&self, verdict: Verdict, attributes: &mut PathAttributes) {
        if let Verdict::Reject { rule: Some(rule) } = verdict {
            let changes = self
                .rules
                .get(rule)
                .into_iter()
                .flat_map(|rule| &rule.changes);
            changes.for_each(|change| change.apply_to_communities(attributes));
        }
    }

    /// Where a rule was written: `policy NAME, rule N`, and its own name.
    pub fn describe(&self, rule: usize) -> String {
        match self.rules.get(rule) {
            Some(rule) => rule.describe(),
            None => format!("policy {}", self.name),
        }
    }

    fn select(&self, rules: Rules) -> impl Iterator<Item = (usize, &Rule)> {
        rules
            .iter()
            .map_while(|index| Some((index, &**self.rules.get(index)?)))
    }
}
