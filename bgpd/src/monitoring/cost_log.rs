//! The IGP cost of each next hop over time, as lines for the files beside the MRT logs.

use std::collections::BTreeMap;
use std::fmt::Write;
use std::net::IpAddr;

use std::time::{SystemTime, UNIX_EPOCH};

use pbgp_engine::NextHopCost;

const HEADING: &str = "# pbgp-igp-costs 1\n";

/// Neighbors choose next hops, so there is no other bound on how many have ever been in use.
const REMEMBERED: usize = 100_000;

/// The latest cost of each next hop, and since when it has held.
#[derive(Default)]
pub struct KnownCosts(BTreeMap<IpAddr, (SystemTime, Option<u32>)>);

impl KnownCosts {
    /// How a file begins, so that it can be read without the earlier ones.
    pub fn opening(&self) -> String {
        let mut text = HEADING.to_owned();
        for (&address, &(time, cost)) in &self.0 {
            write_line(&mut text, time, address, cost);
        }
        text
    }

    pub fn is_news(&self, costs: &[NextHopCost]) -> bool {
        costs.iter().any(|new| {
            self.0
                .get(&new.address)
                .is_none_or(|&(_, old)| old != new.cost)
        })
    }

    /// Takes in a batch, and returns the lines of what has changed.
    pub fn update(&mut self, time: SystemTime, costs: &[NextHopCost]) -> String {
        let mut text = String::new();
        if self.0.len() > REMEMBERED {
            self.0.clear();
        }
        for new in costs {
            if self.is_news(&[*new]) {
                self.0.insert(new.address, (time, new.cost));
                write_line(&mut text, time, new.address, new.cost);
            }
        }
        text
    }
}

fn write_line(text: &mut String, time: SystemTime, address: IpAddr, cost: Option<u32>) {
    let micros = time
        .duration_since(UNIX_EPOCH)
        .map_or(0, |it| it.as_micros());
    let cost = cost.map_or("-".to_owned(), |cost| cost.to_string());
    _ = writeln!(text, "{micros}\t{address}\t{cost}");
}
