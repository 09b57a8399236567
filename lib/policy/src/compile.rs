//! From a rule as written to one that can run.

use std::fmt::Display;
use std::net::{IpAddr, Ipv4Addr};
use std::ops::RangeInclusive;
use std::sync::Arc;

use pbgp_wire::{Asn, Origin, PathAttributes, Role};
use toml::Spanned;

use crate::as_set::AsSet;
use crate::bogons::PRIVATE_ASNS;
use crate::change::Change;
use crate::community::{AnyCommunity, CommunityPattern};
use crate::condition::{PrefixCondition, RouteCondition, Source, Test};
use crate::path_pattern::PathPattern;
use crate::policy::{Action, Rule};
use crate::prefix_set::{PrefixRange, PrefixSet};
use crate::scope::Scope;
use crate::variables::has_variable;
use crate::written::{self, Conditions, Words};
use crate::{AspaState, NewNextHop, PolicyError, RouteType, Validity, as_set};

const MAX_PREPEND: u8 = 16;
const ROUTE_TYPES: [RouteType; 3] = [
    RouteType::Unicast,
    RouteType::Blackhole,
    RouteType::Unreachable,
];
const ORIGINS: [Origin; 3] = [Origin::Igp, Origin::Egp, Origin::Incomplete];
/// As iproute2 names them.
const PROTOCOLS: [(&str, u8); 12] = [
    ("boot", 3),
    ("static", 4),
    ("ra", 9),
    ("zebra", 11),
    ("bird", 12),
    ("dhcp", 16),
    ("keepalived", 18),
    ("babel", 42),
    ("bgp", 186),
    ("isis", 187),
    ("ospf", 188),
    ("rip", 189),
];

/// `None` if the rule is not for the neighbor of `scope`.
pub fn rule(
    written: &Spanned<written::Rule>,
    policy: &str,
    number: usize,
    scope: &Scope,
) -> Result<Option<Rule>, PolicyError> {
    let (span, written) = (written.span(), written.get_ref());
    let sides = [(&written.when, true), (&written.unless, false)];
    for (conditions, wanted) in sides {
        if neighbor_conditions(conditions, scope)?.contains(&!wanted) {
            return Ok(None);
        }
    }
    let mut rule = Rule::new(
        policy,
        number,
        written.action.as_ref().map(|action| *action.get_ref()),
    );
    (rule.name, rule.changes) = (written.name.clone(), changes(written, scope)?);
    for (conditions, wanted) in sides {
        add_tests(&mut rule, conditions, wanted, scope)?;
    }
    if written.log {
        let outcome = match rule.action {
            Some(Action::Accept) => "accepted",
            Some(Action::Reject) => "rejected",
            None => {
                return Err(PolicyError::new(
                    span,
                    "a rule with `log` needs an `action`",
                ));
            }
        };
        let text = format!("route {outcome} by {}", rule.describe());
        rule.changes.push(Change::Log(text.into()));
    }
    if let Some(visible) = written.visible.as_ref().filter(|it| *it.get_ref()) {
        if !rule.prefix_tests.is_empty() {
            let cause = "a `visible` rule cannot test `prefix`, `family` or `rpki`";
            return Err(PolicyError::new(visible.span(), cause));
        }
        rule.is_visible = true;
    }
    match &written.action {
        None if rule.changes.is_empty() && scope.is_open.get() => Ok(None),
        None if rule.changes.is_empty() => Err(PolicyError::new(
            span,
            "this rule does nothing; give it an `action` or a change",
        )),
        Some(action)
            if *action.get_ref() == Action::Reject
                && !rule.changes.iter().all(Change::suits_rejection) =>
        {
            Err(PolicyError::new(
                action.span(),
                "a rule that rejects cannot also change the route, except by `add-community`",
            ))
        }
        _ => Ok(Some(rule.sealed())),
    }
}

pub fn add_tests(
    rule: &mut Rule,
    conditions: &Conditions,
    wanted: bool,
    scope: &Scope,
) -> Result<(), PolicyError> {
    let of_route = route_conditions(conditions, scope)?.into_iter();
    let of_prefix = prefix_conditions(conditions, scope)?.into_iter();
    (rule.route_tests).extend(of_route.map(|condition| Test { condition, wanted }));
    (rule.prefix_tests).extend(of_prefix.map(|condition| Test { condition, wanted }));
    Ok(())
}

/// Whether each holds. They are settled here, and cost a route nothing.
fn neighbor_conditions(written: &Conditions, scope: &Scope) -> Result<Vec<bool>, PolicyError> {
    let mut results = Vec::new();
    if let Some(words) = &written.variable
        && let Some(variables) = scope.variables()
    {
        results.push(each(words, |test| Ok(variables.holds(test)))?.contains(&true));
    }
    if let Some(words) = &written.neighbor_as
        && let set = scope.asns(words)?
        && let Some(variables) = scope.variables()
    {
        let asn = variables
            .get("neighbor-as")
            .map_err(|cause| PolicyError::new(words.span(), cause))?;
        results.push(
            asn.iter()
                .flat_map(|asn| asn.parse())
                .any(|asn| set.contains(Asn(asn))),
        );
    }
    Ok(results)
}

fn prefix_conditions(
    written: &Conditions,
    scope: &Scope,
) -> Result<Vec<PrefixCondition>, PolicyError> {
    use Validity::{Invalid, NotFound, Valid};
    let mut conditions = Vec::new();
    if let Some(words) = &written.family {
        let everything = [("ipv4", "0.0.0.0/0+"), ("ipv6", "::/0+")];
        let entries = scope.each(words, |word| choose(word, everything)?.parse())?;
        let set = Arc::new(PrefixSet::new(entries));
        conditions.push(PrefixCondition::Within(vec![set]));
    }
    if let Some(words) = &written.prefix {
        conditions.push(PrefixCondition::Within(
            scope.prefixes(words, |entry| entry)?,
        ));
    }
    if let Some(words) = &written.rpki {
        let states = keywords(words, [Valid, Invalid, NotFound], scope)?;
        conditions.push(PrefixCondition::Rpki(states));
    }
    Ok(conditions)
}

/// The cheapest come first.
fn route_conditions(
    written: &Conditions,
    scope: &Scope,
) -> Result<Vec<RouteCondition>, PolicyError> {
    use RouteCondition as C;
    let mut conditions = Vec::from_iter(written.discard.map(C::Discard));
    if let Some(words) = &written.source {
        conditions.push(C::Source(keywords(words, Source::ALL, scope)?));
    }
    if let Some(words) = &written.role {
        conditions.push(C::Role(keywords(words, Role::ALL, scope)?));
    }
    if let Some(words) = &written.origin {
        conditions.push(C::Origin(keywords(words, ORIGINS, scope)?));
    }
    if let Some(words) = &written.protocol {
        let protocol = |word: &str| word.parse().or_else(|_| choose(word, PROTOCOLS));
        conditions.push(C::Protocol(scope.each(words, protocol)?));
    }
    if let Some(words) = &written.route_type {
        conditions.push(C::RouteType(keywords(words, ROUTE_TYPES, scope)?));
    }
    if let Some(words) = &written.interface {
        let pattern = |word: &str| glob::Pattern::new(word).map_err(|error| error.msg.to_owned());
        conditions.push(C::Interface(scope.each(words, pattern)?));
    }
    if let Some(words) = &written.next_hop {
        conditions.push(C::NextHop(
            scope.prefixes(words, PrefixRange::with_all_lengths)?,
        ));
    }
    if let Some(words) = &written.origin_as {
        conditions.push(C::OriginAs(scope.asns(words)?));
    }
    conditions.extend(
        written
            .as_path_longer_than
            .map(|length| C::PathLongerThan(length.into())),
    );
    conditions.extend(
        written
            .communities_more_than
            .map(|count| C::CommunitiesMoreThan(count.into())),
    );
    conditions.extend(written.as_path_has_set.map(C::PathHasSet));
    if let Some(words) = &written.as_path_contains {
        conditions.push(C::PathContains(scope.asns(words)?));
    }
    if let Some(words) = &written.community {
        conditions.push(C::Community(scope.community_groups(words)?));
    }
    if let Some(words) = &written.as_path {
        let pattern = |text: &str| PathPattern::parse(text, &|word| scope.as_word(word));
        conditions.push(C::Path(scope.each(words, pattern)?));
    }
    if let Some(words) = &written.aspa {
        let states = [AspaState::Valid, AspaState::Invalid, AspaState::Unknown];
        conditions.push(C::Aspa(keywords(words, states, scope)?));
    }
    Ok(conditions)
}

fn changes(written: &written::Rule, scope: &Scope) -> Result<Vec<Change>, PolicyError> {
    let mut changes = Vec::from_iter(written.discard.then_some(Change::Discard));
    changes.extend(written.fallback.then_some(Change::Fallback));
    let mut one = |word: &Option<_>, parse: &dyn Fn(&str) -> Option<Change>, rule: &str| {
        scope
            .one(word.as_ref(), parse, rule)
            .map(|change| changes.extend(change))
    };
    let med = |text: &str| match text {
        "none" => Some(Change::Med(None)),
        "igp-cost" => Some(Change::MedFromIgp),
        number => Some(Change::Med(Some(number.parse().ok()?))),
    };
    one(
        &written.set_weight,
        &|text| text.parse().ok().map(Change::Weight),
        "a weight is 0 to 65535",
    )?;
    one(
        &written.set_local_pref,
        &|text| text.parse().ok().map(Change::LocalPref),
        "a local preference is 0 to 4294967295",
    )?;
    one(
        &written.set_med,
        &med,
        "a MED is 0 to 4294967295, \"igp-cost\" or \"none\"",
    )?;
    one(
        &written.set_origin,
        &|text| origin(text).ok().map(Change::Origin),
        "an origin is \"igp\", \"egp\" or \"incomplete\"",
    )?;
    one(
        &written.set_next_hop,
        &|text| next_hop(text).map(Change::NextHop),
        "expected \"self\", \"unchanged\" or a host's address",
    )?;
    changes.extend(written.clear_as_path.then_some(Change::ClearPath));
    let mut removed = Vec::from_iter(
        PRIVATE_ASNS
            .into_iter()
            .filter(|_| written.remove_private_as),
    );
    if let Some(words) = &written.remove_as {
        removed.extend(scope.asns(words)?.ranges());
    }
    if !removed.is_empty() {
        changes.push(Change::RemoveAs(AsSet::new(removed)));
    }

    // A variable may turn it off.
    let least = u8::from(
        !written
            .prepend
            .as_ref()
            .is_some_and(|word| has_variable(&word.get_ref().0)),
    );
    let times = |text: &str| {
        text.parse()
            .ok()
            .filter(|times| (least..=MAX_PREPEND).contains(times))
    };
    let rule = format!("prepend is how many times to add the AS, from {least} to {MAX_PREPEND}");
    changes.extend(
        scope
            .one(written.prepend.as_ref(), times, &rule)?
            .filter(|&times| times > 0)
            .map(Change::Prepend),
    );

    let listed = |words: &&Words| !words.as_slice().is_empty();
    if let Some(words) = written.prepend_as.as_ref().filter(listed) {
        let asns = scope.each(words, asn)?;
        if asns.len() > MAX_PREPEND.into() {
            return Err(PolicyError::new(
                words.span(),
                format!("at most {MAX_PREPEND} ASes can be prepended"),
            ));
        }
        changes.extend(asns.into_iter().rev().map(Change::PrependAs));
    }
    if let Some(words) = written.remove_community.as_ref().filter(listed) {
        changes.extend(
            scope
                .community_patterns(words)?
                .into_iter()
                .map(Change::RemoveCommunity),
        );
    }
    if let Some(words) = written.add_community.as_ref().filter(listed) {
        changes.extend(
            scope
                .each(words, community)?
                .into_iter()
                .map(Change::AddCommunity),
        );
    }
    Ok(changes)
}

/// The attributes of a static route that are written as in a rule.
pub fn attributes(
    origin: Option<&Spanned<String>>,
    as_path: Option<&Words>,
    communities: Option<&Words>,
) -> Result<PathAttributes, PolicyError> {
    let mut attributes = PathAttributes {
        as_path: pbgp_wire::AsPath::sequence(all(as_path, asn)?),
        ..PathAttributes::default()
    };
    if let Some(word) = origin {
        attributes.origin =
            self::origin(word.get_ref()).map_err(|cause| PolicyError::new(word.span(), cause))?;
    }
    (all(communities, community)?.into_iter()).for_each(|each| each.add_to(&mut attributes));
    Ok(attributes)
}

fn origin(text: &str) -> Result<Origin, String> {
    choose(text, ORIGINS.map(|origin| (origin, origin)))
}

fn community(text: &str) -> Result<AnyCommunity, String> {
    let exact = text.parse::<CommunityPattern>()?.exact();
    exact.ok_or_else(|| "a community to add cannot have a wildcard or a range".into())
}

fn asn(text: &str) -> Result<Asn, String> {
    let (first, last) = as_range(text)?.into_inner();
    (first == last && first != 0)
        .then_some(Asn(first))
        .ok_or_else(|| "expected one AS number, from 1".into())
}

fn next_hop(text: &str) -> Option<NewNextHop> {
    if text == "self" {
        return Some(NewNextHop::Own);
    } else if text == "unchanged" {
        return Some(NewNextHop::Unchanged);
    }
    let address: IpAddr = text.parse().ok()?;
    let is_host =
        !address.is_unspecified() && !address.is_multicast() && address != Ipv4Addr::BROADCAST;
    is_host.then_some(NewNextHop::Address(address))
}

pub fn as_range(word: &str) -> Result<RangeInclusive<u32>, String> {
    as_set::parse_range(word).ok_or_else(|| {
        format!("{word:.40} is no AS number up to 4294967295, and no range such as 64512-65534")
    })
}

/// The chosen ones in the order of `choices`, so that the written order means nothing.
fn keywords<T: Copy + Display + PartialEq, const N: usize>(
    words: &Words,
    choices: [T; N],
    scope: &Scope,
) -> Result<Vec<T>, PolicyError> {
    let chosen = scope.each(words, |word| choose(word, choices.map(|c| (c, c))))?;
    Ok(choices.into_iter().filter(|c| chosen.contains(c)).collect())
}

fn choose<T, const N: usize>(word: &str, choices: [(impl Display, T); N]) -> Result<T, String> {
    let mut names = Vec::new();
    for (name, choice) in choices {
        if name.to_string() == word {
            return Ok(choice);
        }
        names.push(format!("\"{name}\""));
    }
    Err(format!("expected one of {}", names.join(", ")))
}

/// Parses a list that must not be empty.
pub fn each<T>(
    words: &Words,
    parse: impl FnMut(&str) -> Result<T, String>,
) -> Result<Vec<T>, PolicyError> {
    if words.as_slice().is_empty() {
        return Err(PolicyError::new(words.span(), "this list cannot be empty"));
    }
    all(Some(words), parse)
}

/// Parses a list that may be empty or missing.
pub fn all<T>(
    words: Option<&Words>,
    mut parse: impl FnMut(&str) -> Result<T, String>,
) -> Result<Vec<T>, PolicyError> {
    let words = words.map(Words::as_slice).unwrap_or_default().iter();
    words
        .map(|word| parse(word.get_ref()).map_err(|cause| PolicyError::new(word.span(), cause)))
        .collect()
}
