//! Silent loss: a link that keeps its carrier and delivers nothing.

use std::net::IpAddr;
use std::process::Command;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use super::Interface;
use crate::{Result, tool};

impl Interface {
    /// Drops every frame that arrives at this end. Senders get no error, and nobody an event.
    /// Call it on both ends to cut both directions.
    pub fn drop_incoming(&self) -> Result<()> {
        self.drop_incoming_if("")
    }

    /// As [`Self::drop_incoming`], from `start` on, which nftables rounds down to a whole second.
    /// The kernel keeps that time exactly, however long nft takes to run.
    pub fn drop_incoming_from(&self, start: SystemTime) -> Result<()> {
        self.drop_incoming_if(&after(start))
    }

    /// The same for the packets to `target` alone.
    pub fn drop_incoming_to(&self, target: IpAddr, start: SystemTime) -> Result<()> {
        let header = if target.is_ipv4() { "ip" } else { "ip6" };
        self.drop_incoming_if(&format!("{header} daddr {target} {}", after(start)))
    }

    /// Ends the loss at this end.
    pub fn accept_incoming(&self) -> Result<()> {
        let table = self.loss_table();
        self.nft(&format!("add {table}; delete {table}"))
    }

    fn drop_incoming_if(&self, condition: &str) -> Result<()> {
        let (table, device) = (self.loss_table(), &self.name);
        let hook = format!("type filter hook ingress device \"{device}\" priority 0");
        self.nft(&format!(
            "{table} {{ chain incoming {{ {hook}; {condition} drop; }}; }}"
        ))
    }

    fn loss_table(&self) -> String {
        format!("table netdev loss_on_{}", self.name)
    }

    fn nft(&self, script: &str) -> Result<()> {
        self.namespace.refuse_host()?;
        let mut nft = Command::new(tool("nft")?);
        nft.env("TZ", "UTC").arg(script);
        self.namespace.run(nft).map(drop)
    }
}

fn after(start: SystemTime) -> String {
    let start = start.duration_since(UNIX_EPOCH).unwrap_or(Duration::ZERO);
    format!("meta time >= {}", start.as_secs())
}
