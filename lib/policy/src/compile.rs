//! From a rule as written to one that can run.

use std::fmt::Display;
use std::net::{IpAddr, Ipv4Addr};
use std::ops::RangeInclusive;
use std::sync::Arc;

use pbgp_wire::{Origin, Role};
use toml::Spanned;

use crate::as_set::{self, AsSet};
use crate::change::Change;
use crate::community::CommunityPattern;
use crate::condition::{PrefixCondition, RouteCondition, Source, Test};
use crate::library::{Sets, is_name};
use crate::path_pattern::PathPattern;
use crate::policy::{Action, Rule};
use crate::prefix_set::{PrefixRange, PrefixSet};
use crate::written::{self, Conditions, Words};
use crate::{AspaState, NewNextHop, PolicyError, Validity};

const MAX_PREPEND: u8 = 16;

pub fn rule(
    written: &Spanned<written::Rule>,
    policy: &str,
    number: usize,
    sets: &Sets,
) -> Result<Rule, PolicyError> {
    let (span, written) = (written.span(), written.get_ref());
    let mut rule = Rule {
        policy: policy.to_owned(),
        number,
        route_tests: Vec::new(),
        prefix_tests: Vec::new(),
        changes: changes(written)?,
        action: written.action.as_ref().map(|action| *action.get_ref()),
    };
    for (conditions, wanted) in [(&written.when, true), (&written.unless, false)] {
        let of_route = route_conditions(conditions, sets)?.into_iter();
        let of_prefix = prefix_conditions(conditions, sets)?.into_iter();
        (rule.route_tests).extend(of_route.map(|condition| Test { condition, wanted }));
        (rule.prefix_tests).extend(of_prefix.map(|condition| Test { condition, wanted }));
    }
    match &written.action {
        None if rule.changes.is_empty() => Err(PolicyError::new(
            span,
            "this rule does nothing; give it an `action` or a change",
        )),
        Some(action) if *action.get_ref() == Action::Reject && !rule.changes.is_empty() => {
            Err(PolicyError::new(
                action.span(),
                "a rule that rejects cannot also change the route",
            ))
        }
        _ => Ok(rule),
    }
}

fn prefix_conditions(
    written: &Conditions,
    sets: &Sets,
) -> Result<Vec<PrefixCondition>, PolicyError> {
    use Validity::{Invalid, NotFound, Valid};
    let mut conditions = Vec::new();
    if let Some(words) = &written.family {
        let everything = [("ipv4", "0.0.0.0/0+"), ("ipv6", "::/0+")];
        let entries = each(words, |word| choose(word, everything)?.parse())?;
        let set = Arc::new(PrefixSet::new(entries));
        conditions.push(PrefixCondition::Within(vec![set]));
    }
    if let Some(words) = &written.prefix {
        conditions.push(PrefixCondition::Within(prefixes(words, sets, |entry| {
            entry
        })?));
    }
    if let Some(words) = &written.rpki {
        let states = keywords(words, [Valid, Invalid, NotFound])?;
        conditions.push(PrefixCondition::Rpki(states));
    }
    Ok(conditions)
}

/// The cheapest come first.
fn route_conditions(written: &Conditions, sets: &Sets) -> Result<Vec<RouteCondition>, PolicyError> {
    use RouteCondition as C;
    let mut conditions = Vec::new();
    if let Some(words) = &written.source {
        conditions.push(C::Source(keywords(words, Source::ALL)?));
    }
    if let Some(words) = &written.role {
        conditions.push(C::Role(keywords(words, Role::ALL)?));
    }
    if let Some(words) = &written.origin {
        let origins = [Origin::Igp, Origin::Egp, Origin::Incomplete];
        conditions.push(C::Origin(keywords(words, origins)?));
    }
    if let Some(words) = &written.next_hop {
        let sets = prefixes(words, sets, PrefixRange::with_all_lengths)?;
        conditions.push(C::NextHop(sets));
    }
    if let Some(words) = &written.origin_as {
        conditions.push(C::OriginAs(asns(words, sets)?));
    }
    if let Some(length) = written.as_path_longer_than {
        conditions.push(C::PathLongerThan(length.into()));
    }
    conditions.extend(written.as_path_has_set.map(C::PathHasSet));
    if let Some(words) = &written.as_path_contains {
        conditions.push(C::PathContains(asns(words, sets)?));
    }
    if let Some(words) = &written.community {
        conditions.push(C::Community(each(words, str::parse)?));
    }
    if let Some(words) = &written.as_path {
        let pattern = |text: &str| PathPattern::parse(text, &|word| as_word(word, sets));
        conditions.push(C::Path(each(words, pattern)?));
    }
    if let Some(words) = &written.aspa {
        let states = [AspaState::Valid, AspaState::Invalid, AspaState::Unknown];
        conditions.push(C::Aspa(keywords(words, states)?));
    }
    Ok(conditions)
}

fn changes(written: &written::Rule) -> Result<Vec<Change>, PolicyError> {
    let mut changes = Vec::from_iter(written.set_local_pref.map(Change::LocalPref));
    if let Some(med) = &written.set_med {
        let refusal = |_| PolicyError::new(med.span(), "a MED is 0 to 4294967295, or \"none\"");
        changes.push(Change::Med(match med.get_ref().0.as_str() {
            "none" => None,
            number => Some(number.parse().map_err(refusal)?),
        }));
    }
    if let Some(address) = &written.set_next_hop {
        let refusal = || PolicyError::new(address.span(), "expected \"self\" or a host's address");
        changes.push(Change::NextHop(
            next_hop(address.get_ref()).ok_or_else(refusal)?,
        ));
    }
    changes.extend(written.remove_private_as.then_some(Change::RemovePrivateAs));
    if let Some(times) = &written.prepend {
        let rule = format!("prepend is how many times to add the AS, from 1 to {MAX_PREPEND}");
        let count = u8::try_from(*times.get_ref()).ok();
        let count = count.filter(|count| (1..=MAX_PREPEND).contains(count));
        changes.push(Change::Prepend(
            count.ok_or(PolicyError::new(times.span(), rule))?,
        ));
    }
    changes.extend(all(written.remove_community.as_ref(), |word| {
        word.parse().map(Change::RemoveCommunity)
    })?);
    changes.extend(all(written.add_community.as_ref(), |word| {
        let community = word.parse::<CommunityPattern>()?.exact();
        let refusal = || "a community to add cannot have a wildcard or a range".into();
        community.map(Change::AddCommunity).ok_or_else(refusal)
    })?);
    Ok(changes)
}

fn next_hop(text: &str) -> Option<NewNextHop> {
    if text == "self" {
        return Some(NewNextHop::Own);
    }
    let address: IpAddr = text.parse().ok()?;
    let is_host =
        !address.is_unspecified() && !address.is_multicast() && address != Ipv4Addr::BROADCAST;
    is_host.then_some(NewNextHop::Address(address))
}

/// Named sets stay shared; what is written in place becomes one more.
fn prefixes(
    words: &Words,
    sets: &Sets,
    adjust: fn(PrefixRange) -> PrefixRange,
) -> Result<Vec<Arc<PrefixSet>>, PolicyError> {
    let (mut found, mut entries) = (Vec::new(), Vec::new());
    each(words, |word| {
        if is_name(word) {
            found.push(Arc::clone(sets.prefixes.find(word)?));
        } else {
            entries.push(adjust(word.parse()?));
        }
        Ok(())
    })?;
    if !entries.is_empty() {
        found.push(Arc::new(PrefixSet::new(entries)));
    }
    Ok(found)
}

fn asns(words: &Words, sets: &Sets) -> Result<AsSet, PolicyError> {
    let parts = each(words, |word| as_word(word, sets))?;
    Ok(AsSet::new(parts.iter().flat_map(AsSet::ranges)))
}

fn as_word(word: &str, sets: &Sets) -> Result<AsSet, String> {
    if is_name(word) {
        return sets.asns.find(word).cloned();
    }
    Ok(AsSet::new([as_range(word)?]))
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
) -> Result<Vec<T>, PolicyError> {
    let chosen = each(words, |word| choose(word, choices.map(|c| (c, c))))?;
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
