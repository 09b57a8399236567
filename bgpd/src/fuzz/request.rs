//! A line on the control socket. A request reads back as it is written.

use pbgp_control::{Command, NeighborAction, NeighborName, Request, RouteList};

pub fn read(input: &[u8]) -> bool {
    let Ok(request) = serde_json::from_slice::<Request>(input) else {
        return false;
    };
    let written = serde_json::to_vec(&request).unwrap();
    assert_eq!(serde_json::from_slice(&written).ok(), Some(request));
    true
}

pub fn seeds() -> Vec<Vec<u8>> {
    let name: NeighborName = "fe80::1%eth0".parse().unwrap();
    let requests = [
        Request::Status,
        Request::Rank { top: 10 },
        Request::Mrt { all: true },
        Request::Address {
            address: name.address,
        },
        Request::Prefix {
            prefix: "192.0.2.0/24".parse().unwrap(),
        },
        Request::NeighborRoutes {
            name: "transit".into(),
            prefix: None,
            list: RouteList::Advertised,
        },
        Request::Do {
            command: Command::Reload {
                dry_run: false,
                confirm_within: Some(60),
            },
        },
        Request::Do {
            command: Command::Neighbor {
                name: pbgp_control::Whom::Address(name),
                action: NeighborAction::Clear,
                message: Some("back soon".into()),
            },
        },
    ];
    let write = |request| serde_json::to_vec(request).unwrap();
    requests.iter().map(write).collect()
}
