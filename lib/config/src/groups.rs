//! Neighbor groups: keys written once, for many neighbors.
//!
//! A group's keys are copied into each member before anything is checked. So every key of a
//! neighbor can be in a group, and a mistake still points at the line where it was written.

use serde::Deserialize;
use toml::Spanned;
use toml::de::{DeTable, DeValue, Deserializer};

use super::check::{Mistake, mistake};
use super::file;

/// Stands in for what a group need not say, while its own keys are checked.
const ANY_NEIGHBOR: &str = "asn = 1";
const MOST_LEVELS: usize = 16;

fn inherit<'i>(member: &mut DeTable<'i>, group: &DeTable<'i>) {
    for (key, value) in group {
        let own = member.entry(key.clone()).or_insert_with(|| value.clone());
        if key.get_ref() == "variables"
            && let (DeValue::Table(own), DeValue::Table(shared)) = (own.get_mut(), value.get_ref())
        {
            inherit(own, shared);
        }
    }
}

/// Parses `document`, with each neighbor's group written out.
pub fn parse(mut document: Spanned<DeTable>) -> Result<file::File, Mistake> {
    let groups = document
        .get_mut()
        .remove("group")
        .map(check)
        .transpose()?
        .unwrap_or_default();
    let mut memberships = Vec::new();
    if let Some(DeValue::Array(neighbors)) =
        document.get_mut().get_mut("neighbor").map(Spanned::get_mut)
    {
        for neighbor in neighbors.iter_mut() {
            let DeValue::Table(neighbor) = neighbor.get_mut() else {
                continue;
            };
            let lineage = lineage(neighbor, &groups)?;
            lineage
                .iter()
                .for_each(|(_, group)| inherit(neighbor, group));
            memberships.push(Vec::from_iter(
                lineage.into_iter().map(|(name, _)| name.to_owned()),
            ));
        }
    }
    let mut file = file::File::deserialize(Deserializer::from(document))?;
    for (neighbor, groups) in file.neighbor.iter_mut().zip(memberships) {
        neighbor.get_mut().groups = groups;
    }
    Ok(file)
}

/// The group of `member`, that group's group, and so on, with their names.
fn lineage<'g, 'i>(
    member: &DeTable<'i>,
    groups: &'g DeTable<'i>,
) -> Result<Vec<(&'g str, &'g DeTable<'i>)>, Mistake> {
    let (mut lineage, mut next) = (Vec::new(), member.get("group").cloned());
    while let Some(name) = next {
        let text = (name.get_ref().as_str())
            .ok_or_else(|| mistake(&name, "expected the name of one group"))?;
        let (key, group) = groups
            .get_key_value(text)
            .and_then(|(key, group)| Some((&**key.get_ref(), group.get_ref().as_table()?)))
            .ok_or_else(|| mistake(&name, format!("no group is named {text:?}")))?;
        if lineage.iter().any(|&(known, _)| known == key) {
            return Err(mistake(
                &name,
                format!("the group {key:?} lies inside itself"),
            ));
        } else if lineage.len() == MOST_LEVELS {
            return Err(mistake(
                &name,
                format!("groups may lie {MOST_LEVELS} deep at most"),
            ));
        }
        lineage.push((key, group));
        next = group.get("group").cloned();
    }
    Ok(lineage)
}

/// Finds unknown keys and wrong types even in a group that has no member yet.
fn check(groups: Spanned<DeValue<'_>>) -> Result<DeTable<'_>, Mistake> {
    let shape = "expected groups, each under `[group.NAME]`";
    let table = groups
        .get_ref()
        .as_table()
        .ok_or_else(|| mistake(&groups, shape))?;
    for group in table.values() {
        let mut keys = group
            .get_ref()
            .as_table()
            .ok_or_else(|| mistake(group, shape))?
            .clone();
        if let Some(value) = ["address", "range"]
            .into_iter()
            .find_map(|key| keys.get(key))
        {
            return Err(mistake(value, "a group has no `address` and no `range`"));
        }
        lineage(&keys, table)?;
        inherit(&mut keys, DeTable::parse(ANY_NEIGHBOR)?.get_ref());
        file::Neighbor::deserialize(Deserializer::from(Spanned::new(group.span(), keys)))?;
    }
    Ok(table.clone())
}
