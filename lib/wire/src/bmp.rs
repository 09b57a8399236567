//! Writing the BGP Monitoring Protocol, version 3 (RFC 7854 and RFC 9069).

use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::time::{SystemTime, UNIX_EPOCH};

use bytes::BufMut;

use crate::message::write_long_field;
use crate::{Asn, AsnWidth, Capability, Families, Notification, Open};

const VERSION: u8 = 3;

#[derive(Clone, Copy)]
enum Kind {
    RouteMonitoring = 0,
    Statistics = 1,
    PeerDown = 2,
    PeerUp = 3,
    Initiation = 4,
    Termination = 5,
}

/// The table that a message is about.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Rib {
    /// A neighbor's routes as it sent them.
    PrePolicy,
    /// The same as the import policy left them.
    PostPolicy,
    /// The best routes.
    Local,
}

/// The per-peer header: whom a message is about, and when.
#[derive(Clone, Copy, Debug)]
pub struct Peer {
    /// Which of its tables.
    pub rib: Rib,
    /// The neighbor's address.
    pub address: IpAddr,
    /// Tells apart neighbors that have one link-local address; otherwise 0.
    pub distinguisher: u64,
    /// Its AS.
    pub asn: Asn,
    /// Its BGP identifier.
    pub router_id: Ipv4Addr,
    /// The width of AS numbers in the UPDATE that follows.
    pub asn_width: AsnWidth,
    /// When it happened; the epoch if that is not known.
    pub time: SystemTime,
}

/// How a session ended.
#[derive(Clone, Copy, Debug)]
pub enum Ending<'a> {
    /// We sent this.
    Sent(&'a Notification),
    /// The neighbor sent this.
    Received(&'a Notification),
    /// We closed the connection without a NOTIFICATION.
    Dropped,
    /// The neighbor did.
    Lost,
}

/// One figure of a statistics report.
#[derive(Clone, Copy, Debug)]
pub enum Statistic {
    /// Routes in the Adj-RIB-In.
    Received(u64),
    /// Routes in the Loc-RIB.
    Best(u64),
    /// Routes in the Adj-RIB-Out, after policy (RFC 8671).
    Advertised(u64),
}

/// Appends the first message of a connection.
pub fn write_initiation(out: &mut Vec<u8>, name: &str, description: &str) {
    const DESCRIPTION: u16 = 1;
    const NAME: u16 = 2;
    write_message(Kind::Initiation, out, |out| {
        write_tlv(out, DESCRIPTION, description.as_bytes());
        write_tlv(out, NAME, name.as_bytes());
    });
}

/// Appends the last message of a connection that is closed on purpose.
pub fn write_termination(out: &mut Vec<u8>) {
    const REASON: u16 = 1;
    const ADMINISTRATIVE: u16 = 0;
    write_message(Kind::Termination, out, |out| {
        write_tlv(out, REASON, &ADMINISTRATIVE.to_be_bytes())
    });
}

impl Peer {
    /// The router itself, as the peer that stands for its Loc-RIB.
    pub fn loc_rib(asn: Asn, router_id: Ipv4Addr, time: SystemTime) -> Self {
        Self {
            rib: Rib::Local,
            address: Ipv4Addr::UNSPECIFIED.into(),
            distinguisher: 0,
            asn,
            router_id,
            asn_width: AsnWidth::Four,
            time,
        }
    }

    /// Appends the Peer Up of [the Loc-RIB](Self::loc_rib), with an OPEN that says how its routes
    /// are encoded.
    pub fn write_loc_rib_up(&self, out: &mut Vec<u8>) {
        let mut open = Open::new(self.asn, self.router_id, 0, Families::ALL);
        open.capabilities
            .retain(|offer| *offer != Capability::RouteRefresh);
        open.capabilities
            .extend([Capability::ExtendedNextHop, Capability::ExtendedMessage]);
        self.write(Kind::PeerUp, out, |out| {
            write_address(out, self.address);
            out.put_u32(0); // both ports
            open.write(out);
            open.write(out);
            write_table_name(out);
        });
    }

    /// Appends its Peer Down.
    pub fn write_loc_rib_down(&self, out: &mut Vec<u8>) {
        const TLVS_FOLLOW: u8 = 6;
        self.write(Kind::PeerDown, out, |out| {
            out.put_u8(TLVS_FOLLOW);
            write_table_name(out);
        });
    }

    /// Appends a Peer Up. The OPENs are whole messages.
    pub fn write_up(
        &self,
        out: &mut Vec<u8>,
        local: SocketAddr,
        remote_port: u16,
        sent_open: &[u8],
        received_open: &[u8],
    ) {
        self.write(Kind::PeerUp, out, |out| {
            write_address(out, local.ip());
            out.put_u16(local.port());
            out.put_u16(remote_port);
            out.put_slice(sent_open);
            out.put_slice(received_open);
        });
    }

    /// Appends a Peer Down.
    pub fn write_down(&self, out: &mut Vec<u8>, ending: Ending<'_>) {
        const NO_FSM_EVENT: u16 = 0;
        self.write(Kind::PeerDown, out, |out| match ending {
            Ending::Sent(notification) => {
                out.put_u8(1);
                notification.write(out);
            }
            Ending::Dropped => {
                out.put_u8(2);
                out.put_u16(NO_FSM_EVENT);
            }
            Ending::Received(notification) => {
                out.put_u8(3);
                notification.write(out);
            }
            Ending::Lost => out.put_u8(4),
        });
    }

    /// Appends a Route Monitoring message for each of the whole UPDATEs in `updates`.
    pub fn write_updates(&self, out: &mut Vec<u8>, updates: &[u8]) {
        for update in crate::split_messages(updates) {
            self.write(Kind::RouteMonitoring, out, |out| out.put_slice(update));
        }
    }

    /// Appends a Statistics Report.
    pub fn write_statistics(&self, out: &mut Vec<u8>, statistics: &[Statistic]) {
        self.write(Kind::Statistics, out, |out| {
            out.put_u32(statistics.len() as u32);
            for statistic in statistics {
                let (code, gauge) = match statistic {
                    Statistic::Received(routes) => (7, routes),
                    Statistic::Best(routes) => (8, routes),
                    Statistic::Advertised(routes) => (15, routes),
                };
                write_tlv(out, code, &gauge.to_be_bytes());
            }
        });
    }

    fn write(&self, kind: Kind, out: &mut Vec<u8>, body: impl FnOnce(&mut Vec<u8>)) {
        const GLOBAL_INSTANCE: u8 = 0;
        const LOCAL_INSTANCE: u8 = 2;
        const LOC_RIB_INSTANCE: u8 = 3;
        const IPV6: u8 = 0x80;
        const POST_POLICY: u8 = 0x40;
        const TWO_BYTE_AS: u8 = 0x20;
        let flag = |flag, is_set| if is_set { flag } else { 0 };
        let time = self.time.duration_since(UNIX_EPOCH).unwrap_or_default();
        write_message(kind, out, |out| {
            out.put_u8(match self.distinguisher {
                _ if self.rib == Rib::Local => LOC_RIB_INSTANCE,
                0 => GLOBAL_INSTANCE,
                _ => LOCAL_INSTANCE,
            });
            out.put_u8(
                flag(IPV6, self.address.is_ipv6())
                    | flag(POST_POLICY, self.rib == Rib::PostPolicy)
                    | flag(TWO_BYTE_AS, self.asn_width == AsnWidth::Two),
            );
            out.put_u64(self.distinguisher);
            write_address(out, self.address);
            out.put_u32(self.asn.0);
            out.put_u32(self.router_id.into());
            out.put_u32(time.as_secs() as u32);
            out.put_u32(time.subsec_micros());
            body(out);
        });
    }
}

fn write_message(kind: Kind, out: &mut Vec<u8>, body: impl FnOnce(&mut Vec<u8>)) {
    let start = out.len();
    out.put_slice(&[VERSION, 0, 0, 0, 0, kind as u8]);
    body(out);
    let len = (out.len() - start) as u32;
    out[start + 1..][..4].copy_from_slice(&len.to_be_bytes());
}

fn write_table_name(out: &mut Vec<u8>) {
    const TABLE_NAME: u16 = 3;
    write_tlv(out, TABLE_NAME, b"global");
}

fn write_tlv(out: &mut Vec<u8>, code: u16, value: &[u8]) {
    out.put_u16(code);
    write_long_field(out, |out| out.put_slice(value));
}

fn write_address(out: &mut Vec<u8>, address: IpAddr) {
    out.put_u128(match address {
        IpAddr::V4(address) => address.to_bits().into(),
        IpAddr::V6(address) => address.to_bits(),
    });
}
