//! Nexthop objects as netlink carries them.

use std::collections::HashMap;
use std::io;
use std::net::IpAddr;

use pbgp_engine::{InterfaceIndex, ObjectAction, ObjectId, ObjectWrite};
use pbgp_netlink::{Netlink, attribute, put_attribute, put_request, u32_at};

use super::route::{PROTOCOL, RTNH_F_ONLINK, Way, address, family, path_flags, put_address};

pub const RTM_NEWNEXTHOP: u16 = 104;
pub const RTM_DELNEXTHOP: u16 = 105;
const RTM_GETNEXTHOP: u16 = 106;
pub const RTM_NEWNEXTHOPBUCKET: u16 = 116;
const RTM_GETNEXTHOPBUCKET: u16 = 118;
const HEADER_LEN: usize = 8;
const MEMBER_LEN: usize = 8;
const NHA_ID: u16 = 1;
const NHA_GROUP: u16 = 2;
const NHA_GROUP_TYPE: u16 = 3;
const NHA_BLACKHOLE: u16 = 4;
const NHA_OIF: u16 = 5;
const NHA_GATEWAY: u16 = 6;
const NHA_ENCAP: u16 = 8;
const NHA_RES_GROUP: u16 = 12;
const NHA_RES_GROUP_BUCKETS: u16 = 1;
const NHA_RES_GROUP_IDLE_TIMER: u16 = 2;
const RESILIENT: u16 = 1;

/// The kernel shares buckets out by weight, and rounds. These weights lie so far apart that a
/// member gets none while a heavier one is left.
const ACTIVE_WEIGHT: u8 = 255;
const NEXT_TO_LAST_WEIGHT: u8 = 15;
const LAST_WEIGHT: u8 = 1;
/// For several active members: enough to share a lost one's flows evenly, too few for a backup to get one.
const SHARED_BUCKETS: usize = 64;

struct Member {
    id: ObjectId,
    weight: u16,
}

enum Content {
    Single(Way),
    Group(Vec<Member>),
}

pub struct KernelObject {
    pub id: ObjectId,
    is_ours: bool,
    content: Content,
}

impl KernelObject {
    pub fn read(body: &[u8]) -> Option<Self> {
        let (header, attributes) = body.split_first_chunk::<HEADER_LEN>()?;
        let number = |kind| u32_at(attribute(attributes, kind)?, 0);
        let member = |bytes: &[u8]| {
            Some(Member {
                id: ObjectId(u32_at(bytes, 0)?),
                weight: u16::from_le_bytes([*bytes.get(4)?, *bytes.get(5)?]),
            })
        };
        // Our routes could not carry its encapsulation.
        let forwards = [NHA_BLACKHOLE, NHA_ENCAP]
            .iter()
            .all(|&kind| attribute(attributes, kind).is_none());
        let content = match attribute(attributes, NHA_GROUP) {
            Some(members) => {
                Content::Group(members.chunks(MEMBER_LEN).filter_map(member).collect())
            }
            None => Content::Single(Way {
                realm: None,
                is_dead: false,
                is_encapsulated: false,
                interface: number(NHA_OIF).filter(|_| forwards).map(InterfaceIndex),
                gateway: attribute(attributes, NHA_GATEWAY).and_then(address),
                is_onlink: u32_at(header, 4)? & u32::from(RTNH_F_ONLINK) != 0,
            }),
        };
        let id = ObjectId(number(NHA_ID)?);
        Some(Self {
            id,
            is_ours: header[2] == PROTOCOL && ObjectId::OURS.contains(&id.0),
            content,
        })
    }
}

/// The kernel's nexthop objects. With `nexthop_compat_mode=0`, a route names its object and no more.
#[derive(Default)]
pub struct Objects(HashMap<ObjectId, KernelObject>);

impl Objects {
    /// A kernel from before nexthop objects has none.
    pub fn dump(netlink: &mut Netlink) -> io::Result<Self> {
        let read = |body: &[u8]| KernelObject::read(body).map(|object| (object.id, object));
        match netlink.dump_with(RTM_GETNEXTHOP, &[0; HEADER_LEN], read) {
            Err(error) if error.raw_os_error() == Some(libc::EOPNOTSUPP) => Ok(Self::default()),
            objects => Ok(Self(objects?.into_iter().collect())),
        }
    }

    pub fn insert(&mut self, object: KernelObject) {
        self.0.insert(object.id, object);
    }

    pub fn remove(&mut self, id: ObjectId) {
        self.0.remove(&id);
    }

    /// Where `id` sends traffic. In a group of ours, only the heaviest members get any.
    pub fn ways(&self, id: ObjectId) -> Vec<Way> {
        let way = |id| match self.0.get(&id)?.content {
            Content::Single(way) => Some(way),
            Content::Group(_) => None,
        };
        let Some(KernelObject {
            content: Content::Group(members),
            is_ours,
            ..
        }) = self.0.get(&id)
        else {
            return way(id).into_iter().collect();
        };
        let heaviest = members.iter().map(|member| member.weight).max();
        let used = members
            .iter()
            .filter(|member| !is_ours || Some(member.weight) == heaviest);
        used.filter_map(|member| way(member.id)).collect()
    }

    /// Whether `id` is `other`, or a group with `other` in it.
    pub fn includes(&self, id: ObjectId, other: ObjectId) -> bool {
        let content = self.0.get(&id).map(|object| &object.content);
        id == other
            || matches!(content, Some(Content::Group(members)) if members.iter().any(|member| member.id == other))
    }

    /// The writes that would make ours as they are. A group that has lost a member may have none.
    pub fn shapes(&self) -> Vec<ObjectWrite> {
        let shape = |object: &KernelObject| {
            let action = match &object.content {
                Content::Single(way) => ObjectAction::AddExit(way.as_gateway()?),
                Content::Group(members) => {
                    let active = members
                        .iter()
                        .take_while(|it| it.weight + 1 == u16::from(ACTIVE_WEIGHT))
                        .count();
                    let ids = |members: &[Member]| members.iter().map(|it| it.id).collect();
                    ObjectAction::AddGroup {
                        active: ids(&members[..active]),
                        standby: ids(&members[active..]),
                    }
                }
            };
            Some(ObjectWrite {
                id: object.id,
                action,
            })
        };
        self.0
            .values()
            .filter(|object| object.is_ours)
            .filter_map(shape)
            .collect()
    }

    /// Groups first, which is the order to delete them in.
    pub fn ours(&self) -> Vec<ObjectId> {
        let mut ours: Vec<_> = self.0.values().filter(|object| object.is_ours).collect();
        ours.sort_by_key(|object| (matches!(object.content, Content::Single(_)), object.id));
        ours.into_iter().map(|object| object.id).collect()
    }
}

/// Resilient groups came in Linux 5.13, together with the request that lists their buckets.
pub fn has_resilient_groups(netlink: &mut Netlink) -> bool {
    netlink
        .dump_with(RTM_GETNEXTHOPBUCKET, &[0; HEADER_LEN], |_| None::<()>)
        .is_ok()
}

/// Appends a request that only a failure answers.
pub fn put_object(out: &mut Vec<u8>, sequence: u32, ObjectWrite { id, action }: &ObjectWrite) {
    let (kind, flags) = match action {
        ObjectAction::Delete => (RTM_DELNEXTHOP, 0),
        _ => (RTM_NEWNEXTHOP, libc::NLM_F_CREATE | libc::NLM_F_EXCL),
    };
    let put_header = |out: &mut Vec<u8>, address: Option<IpAddr>, protocol, flags: u8| {
        out.extend_from_slice(&[address.map_or(0, family), 0, protocol, 0]);
        out.extend_from_slice(&u32::from(flags).to_ne_bytes());
        put_attribute(out, NHA_ID, &[&id.0.to_ne_bytes()]);
    };
    put_request(out, kind, flags, sequence, |out| match action {
        ObjectAction::Delete => put_header(out, None, 0, 0),
        ObjectAction::AddExit(gateway) => {
            put_header(out, Some(gateway.address), PROTOCOL, path_flags(gateway));
            put_attribute(out, NHA_OIF, &[&gateway.interface.0.to_ne_bytes()]);
            if !gateway.address.is_unspecified() {
                put_address(out, NHA_GATEWAY, &[], gateway.address);
            }
        }
        ObjectAction::AddGroup { active, standby } => {
            put_header(out, None, PROTOCOL, 0);
            put_group(out, active, standby);
        }
    });
}

fn put_group(out: &mut Vec<u8>, active: &[ObjectId], standby: &[ObjectId]) {
    let standby_weights = [NEXT_TO_LAST_WEIGHT, LAST_WEIGHT];
    let standby_weights = &standby_weights[usize::from(standby.len() < 2)..];
    let weighted = active.iter().map(|id| (id, &ACTIVE_WEIGHT));
    let members: Vec<_> = weighted
        .chain(standby.iter().zip(standby_weights))
        .flat_map(|(id, weight)| [id.0.to_ne_bytes(), [weight - 1, 0, 0, 0]])
        .collect();
    put_attribute(out, NHA_GROUP, &[members.as_flattened()]);
    put_attribute(out, NHA_GROUP_TYPE, &[&RESILIENT.to_ne_bytes()]);

    let buckets = match active.len() {
        0 | 1 => 1,
        count => SHARED_BUCKETS.next_multiple_of(count) as u16,
    };
    let mut settings = Vec::new();
    put_attribute(
        &mut settings,
        NHA_RES_GROUP_BUCKETS,
        &[&buckets.to_ne_bytes()],
    );
    put_attribute(
        &mut settings,
        NHA_RES_GROUP_IDLE_TIMER,
        &[&0u32.to_ne_bytes()],
    );
    put_attribute(out, NHA_RES_GROUP | libc::NLA_F_NESTED as u16, &[&settings]);
}
