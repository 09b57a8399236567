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
    if let Some(DeValue::Array(neighbors)) =
        document.get_mut().get_mut("neighbor").map(Spanned::get_mut)
    {
        for neighbor in neighbors.iter_mut() {
            let DeValue::Table(neighbor) = neighbor.get_mut() else {
                continue;
            };
            let Some(name) = neighbor.get("group").cloned() else {
                continue;
            };
            let text = name
                .get_ref()
                .as_str()
                .ok_or_else(|| mistake(&name, "expected the name of one group"))?;
            let group = groups
                .get(text)
                .and_then(|group| group.get_ref().as_table());
            inherit(
                neighbor,
                group.ok_or_else(|| mistake(&name, format!("no group is named {text:?}")))?,
            );
        }
    }
    Ok(file::File::deserialize(Deserializer::from(document))?)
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
        if let Some(value) = ["address", "range", "group"]
            .into_iter()
            .find_map(|key| keys.get(key))
        {
            return Err(mistake(
                value,
                "a group has no `address`, no `range` and no `group` of its own",
            ));
        }
        inherit(&mut keys, DeTable::parse(ANY_NEIGHBOR)?.get_ref());
        file::Neighbor::deserialize(Deserializer::from(Spanned::new(group.span(), keys)))?;
    }
    Ok(table.clone())
}
