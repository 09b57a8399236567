//! The messages of a hand-over that are JSON. Every later release must read them as they are here.

use std::collections::{BTreeMap, BTreeSet};
use std::num::NonZeroU32;

use pbgp_engine::{Direction, Owed};
use pbgp_wire::{Families, Family};
use serde::{Deserialize, Serialize};

use crate::config::{Config, NeighborKey};

/// Of these messages, and of the pages.
pub const VERSION: u32 = 1;

/// What the new process says.
#[derive(Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Answer {
    Ready,
    Accepted,
    Running,
    Refused(String),
}

/// The first message of the old one.
#[derive(Debug, Serialize, Deserialize)]
pub struct Greeting {
    pub version: u32,
    /// See [`fixed_keys`].
    pub fixed: BTreeMap<String, String>,
    /// Of its routes in the kernel.
    pub metric: u32,
    /// The neighbors that have turned up in a range or on an interface.
    pub arrived: BTreeSet<NeighborKey>,
}

/// Its second. A socket follows for each session, in this order.
#[derive(Debug, Serialize, Deserialize)]
pub struct Estate {
    pub sessions: Vec<OpenSession>,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct OpenSession {
    /// What the pages call it.
    pub number: u32,
    pub neighbor: NeighborKey,
    pub is_inbound: bool,
    pub sent_open: Vec<u8>,
    pub received_open: Vec<u8>,
    /// The beginning of a message, whose rest is in the socket.
    pub unread: Vec<u8>,
    pub seconds_up: u64,
    pub times_established: u64,
    /// For IPv4 and for IPv6.
    pub owes_end_of_rib: [bool; 2],
    pub owes_refresh: [bool; 2],
}

impl OpenSession {
    pub fn direction(&self) -> Direction {
        if self.is_inbound {
            Direction::Inbound
        } else {
            Direction::Outbound
        }
    }

    pub fn set_owed(&mut self, owed: Owed) {
        let flags =
            |families: Families| [Family::Ipv4, Family::Ipv6].map(|it| families.contains(it));
        (self.owes_end_of_rib, self.owes_refresh) = (flags(owed.end_of_rib), flags(owed.refresh));
    }

    pub fn owed(&self) -> Owed {
        let families = |flags: [bool; 2]| {
            Families::ALL
                .iter()
                .filter(|&it| flags[it as usize])
                .collect()
        };
        Owed {
            end_of_rib: families(self.owes_end_of_rib),
            refresh: families(self.owes_refresh),
        }
    }
}

/// Its last message, with what went on changing until then.
#[derive(Debug, Serialize, Deserialize)]
pub struct Farewell {
    /// For each session.
    pub outputs: Vec<LastOutput>,
    /// The BFD sessions that are up.
    pub bfd: Vec<LastBfd>,
    /// The neighbors that `disable-after-error` keeps down.
    #[serde(default)]
    pub halted_by_error: Vec<NeighborKey>,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct LastOutput {
    /// What the socket has not taken yet.
    pub unsent: Vec<u8>,
    /// The session has ended at the last moment.
    pub is_closed: bool,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct LastBfd {
    pub neighbor: NeighborKey,
    pub discriminator: NonZeroU32,
    /// The neighbor's last, as on the wire.
    pub packet: Vec<u8>,
    /// That came before the BGP session did, so it may be from an earlier run of the neighbor's.
    #[serde(default)]
    pub predates_bgp: bool,
}

/// The keys that a hand-over cannot change, since they could fail only once it is too late.
pub fn fixed_keys(config: &Config, metric: u32) -> BTreeMap<String, String> {
    let list = |addresses: &[std::net::SocketAddr]| {
        Vec::from_iter(addresses.iter().map(ToString::to_string)).join(" ")
    };
    let all = [
        (
            "control-socket",
            config.control_socket.display().to_string(),
        ),
        ("listen", list(&config.listen)),
        ("metrics", list(&config.monitoring.metrics)),
        ("fib.enabled", config.router.install_routes.to_string()),
        ("fib.table", config.fib_table.to_string()),
        ("fib.metric", metric.to_string()),
    ];
    all.map(|(key, value)| (key.to_owned(), value)).into()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn version_1_can_be_read() {
        let greeting = r#"{"version":1,"fixed":{"fib.table":"254"},"metric":1790,"arrived":[]}"#;
        assert_eq!(
            serde_json::from_str::<Greeting>(greeting).unwrap().metric,
            1790
        );
        let estate = r#"{"sessions":[{"number":3,
            "neighbor":{"address":"fe80::1","interface":"e0"},"is_inbound":true,"sent_open":[1],"received_open":[2],
            "unread":[255],"seconds_up":9,"times_established":2,"owes_end_of_rib":[false,true],"owes_refresh":[true,false]}]}"#;
        let session = &serde_json::from_str::<Estate>(estate).unwrap().sessions[0];
        assert_eq!(
            session.owed(),
            Owed {
                end_of_rib: Family::Ipv6.into(),
                refresh: Family::Ipv4.into()
            }
        );
        let farewell = r#"{"outputs":[{"unsent":[4],"is_closed":false}],
            "bfd":[{"neighbor":{"address":"192.0.2.2","interface":null},"discriminator":7,"packet":[32]}]}"#;
        assert_eq!(
            serde_json::from_str::<Farewell>(farewell).unwrap().bfd[0]
                .discriminator
                .get(),
            7
        );
        let answers = [
            Answer::Ready,
            Answer::Accepted,
            Answer::Running,
            Answer::Refused("no".into()),
        ];
        assert_eq!(
            serde_json::to_string(&answers).unwrap(),
            r#"["ready","accepted","running",{"refused":"no"}]"#
        );
    }
}
