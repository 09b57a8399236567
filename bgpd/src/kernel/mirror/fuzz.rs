//! The fuzz target's body for a datagram from the kernel, which goes through the mirror to a router.

#![allow(missing_docs, reason = "see crate::fuzz")]

use pbgp_engine::{
    Gateway, Input, InterfaceIndex, ObjectAction, ObjectId, ObjectWrite, RouteAction, RouterConfig,
    Speaker, Tuning,
};
use pbgp_netlink::{HEADER_LEN, messages, put_request};
use pbgp_wire::Asn;

use super::{KernelRoute, Mirror};
use crate::kernel::nexthop::put_object;
use crate::kernel::route::{Details, put_route};

pub fn read(input: &[u8]) -> bool {
    let mut mirror = Mirror::new(Default::default());
    let config = RouterConfig::new(Asn(64500), [192, 0, 2, 1].into());
    let mut speaker = Speaker::new(config, Tuning::LIVE);
    for message in messages(input) {
        _ = (message.error(), message.sequence);
        _ = KernelRoute::read(message.body).map(|route| route.gateways(&mirror.objects));
        mirror.apply(&message);
    }
    let has_events = !mirror.events.is_empty();
    for event in mirror.events {
        speaker.handle(Input::Kernel(event), std::time::Instant::now());
    }
    has_events
}

pub fn seeds() -> Vec<Vec<u8>> {
    const PROTOCOL_OFFSET: usize = HEADER_LEN + 5;
    let gateways = ["192.0.2.4", "fe80::4"].map(|address| Gateway {
        address: address.parse().unwrap(),
        interface: InterfaceIndex(2),
        is_onlink: false,
    });
    let routes = [
        ("10.0.0.0/8", RouteAction::Add(gateways[..1].into())),
        ("10.0.0.0/8", RouteAction::Replace(gateways.into())),
        ("2001:db8::/32", RouteAction::Add(gateways[1..].into())),
        ("10.0.0.0/8", RouteAction::Delete),
    ];
    let [mut ours, mut others, mut links] = Default::default();
    let [active, standby, group] = [1, 2, 3].map(ObjectId);
    let members = ObjectAction::AddGroup {
        active: vec![active],
        standby: vec![standby],
    };
    for (id, action) in [
        (active, ObjectAction::AddExit(gateways[0])),
        (standby, ObjectAction::AddExit(gateways[1])),
        (group, members),
    ] {
        put_object(&mut others, 0, &ObjectWrite { id, action });
    }
    for ((prefix, action), object) in routes.iter().zip([None, None, Some(group), None]) {
        let start = Vec::len(&others);
        put_route(
            &mut ours,
            0,
            prefix.parse().unwrap(),
            action,
            Details::default(),
        );
        put_route(
            &mut others,
            0,
            prefix.parse().unwrap(),
            action,
            Details {
                group: object,
                ..Details::default()
            },
        );
        others[start + PROTOCOL_OFFSET] = libc::RTPROT_STATIC;
    }
    for kind in [
        libc::RTM_NEWLINK,
        libc::RTM_NEWNEIGH,
        libc::RTM_DELADDR,
        libc::RTM_DELLINK,
    ] {
        let header = [0, 2, libc::IFF_UP | libc::IFF_LOWER_UP, 0].map(i32::to_ne_bytes);
        put_request(&mut links, kind, 0, 0, |out| out.extend(header.concat()));
    }
    put_request(&mut links, libc::NLMSG_ERROR as u16, 0, 0, |out| {
        out.extend((-libc::ESRCH).to_ne_bytes())
    });
    vec![ours, others, links]
}
