//! The speaker's schedule, with the numbers that pbgpd ships, on a clock that each step moves on.

use std::collections::BTreeSet;
use std::time::{Duration, Instant};

use bytes::BytesMut;
use ipnet::IpNet;
use pbgp_engine::{
    Established, Excess, Gateway, Input, KernelEvent, NeighborId, News, Output, Peering, Progress,
    Report, RouterConfig, RoutingConfig, Settings, Speaker, Tuning, UnderlayChange, UnderlayRoute,
};
use pbgp_wire::{
    Asn, AsnWidth, Codec, Families, Family, Message, write_announcements, write_end_of_rib,
    write_withdrawals,
};

use crate::fake_kernel::{Kernel, Target};
use crate::rig::{LOCAL_AS, ROUTER_ID, host, igp_route, interface, numbered, path};

const NEIGHBORS: [NeighborId; 3] = [NeighborId(0), NeighborId(1), NeighborId(2)];
pub const PRIMARY: NeighborId = NEIGHBORS[0];
pub const BACKUP: NeighborId = NEIGHBORS[1];
pub const CUSTOMER: NeighborId = NEIGHBORS[2];
const STEP: Duration = Duration::from_micros(100);

pub struct Site {
    pub speaker: Speaker,
    pub kernel: Kernel,
    pub now: Instant,
    pub written: Vec<IpNet>,
    /// All but the kernel's writes.
    pub outputs: Vec<Output>,
}

impl Site {
    fn new(prefix_limit: u32) -> Self {
        let config = RouterConfig {
            install_routes: true,
            ..RouterConfig::new(Asn(LOCAL_AS), ROUTER_ID)
        };
        let mut site = Self {
            speaker: Speaker::new(config, Tuning::LIVE),
            kernel: Kernel::default(),
            now: Instant::now(),
            written: Vec::new(),
            outputs: Vec::new(),
        };
        site.configure(prefix_limit);
        for link in 0..NEIGHBORS.len() {
            let network = IpNet::new(host(Family::Ipv4, link, 0), 24).unwrap();
            let connected = UnderlayRoute {
                gateway: None,
                ..igp_route(network, link, 0)
            };
            site.give(Input::Kernel(KernelEvent::Underlay(UnderlayChange::Added(
                connected,
            ))));
        }
        site
    }

    /// With all three neighbors open.
    pub fn with(settings: Settings) -> Self {
        let (mut site, neighbors) = (
            Self::new(u32::MAX),
            NEIGHBORS.map(|it| (it, RoutingConfig::default())).into(),
        );
        site.give(Input::Configure(Settings {
            neighbors,
            ..settings
        }));
        NEIGHBORS
            .into_iter()
            .for_each(|neighbor| site.open(neighbor));
        site
    }

    /// Works, and lets `time` pass with all that falls due in it.
    pub fn wait(&mut self, time: Duration) {
        let end = self.now + time;
        self.work();
        while let Some(due) = self.speaker.deadline().filter(|&due| due <= end) {
            self.now = self.now.max(due);
            self.work();
        }
        self.now = self.now.max(end);
    }

    pub fn withdraw(&mut self, from: NeighborId, prefixes: &[IpNet]) {
        self.receive(from, |out| _ = write_withdrawals(out, prefixes));
    }

    fn configure(&mut self, prefix_limit: u32) {
        let routing = RoutingConfig {
            prefix_limit,
            ..RoutingConfig::default()
        };
        let neighbors = NEIGHBORS.map(|neighbor| (neighbor, routing.clone())).into();
        self.give(Input::Configure(Settings {
            neighbors,
            ..Settings::default()
        }));
    }

    pub fn give(&mut self, input: Input) {
        self.speaker.handle(input, self.now);
    }

    fn open(&mut self, neighbor: NeighborId) {
        let link = neighbor.0 as usize;
        let peering = Peering {
            families: Family::Ipv4.into(),
            own_ipv4: Some(host(Family::Ipv4, link, 1).into()),
            ..Peering::plain(
                host(Family::Ipv4, link, 2),
                Asn(65000 + neighbor.0),
                [1, 1, 1, link as u8].into(),
            )
        };
        let up = Box::new(Established {
            peering,
            helps_restart: true,
        });
        self.give(match self.speaker.session(neighbor) {
            Some(_) => Input::News(neighbor, vec![News::Resumed(up)]),
            None => Input::Established(neighbor, up),
        });
    }

    /// As one batch.
    fn receive(&mut self, from: NeighborId, write: impl FnOnce(&mut Vec<u8>)) {
        let mut bytes = Vec::new();
        write(&mut bytes);
        let (mut stream, mut batch) = (BytesMut::from(&bytes[..]), Vec::new());
        let codec = Codec {
            asn_width: AsnWidth::Four,
            ..Codec::default()
        };
        while let Some(Message::Update(update)) = codec.decode(&mut stream).unwrap() {
            batch.push(News::Update(update));
        }
        self.give(Input::News(from, batch));
    }

    /// The later the neighbor, the longer its path.
    pub fn announce(&mut self, from: NeighborId, prefixes: &[IpNet]) {
        self.announce_via(from, &vec![65000 + from.0; from.0 as usize + 1], prefixes);
    }

    pub fn announce_via(&mut self, from: NeighborId, asns: &[u32], prefixes: &[IpNet]) {
        let (link, attributes) = (from.0 as usize, path(asns).encode(AsnWidth::Four));
        let next_hop = host(Family::Ipv4, link, 2).into();
        self.receive(from, |out| {
            _ = write_announcements(out, &attributes, next_hop, prefixes)
        });
    }

    pub fn work(&mut self) {
        loop {
            self.now += STEP;
            let progress = self.speaker.work(self.now);
            while let Some(output) = self.speaker.poll() {
                let Output::Write(batch) = output else {
                    self.outputs.push(output);
                    continue;
                };
                self.written
                    .extend(batch.routes.iter().map(|write| write.prefix));
                (self.speaker).handle(Input::Written(self.kernel.write(batch)), self.now);
            }
            if progress == Progress::Idle {
                return;
            }
        }
    }

    /// Works with a kernel that answers only once there is nothing else to do. Returns the steps after
    /// it was given its last write.
    pub fn work_ahead_of_the_kernel(&mut self) -> usize {
        let (mut batches, mut steps) = (Vec::new(), 0);
        loop {
            self.now += STEP;
            steps += 1;
            let progress = self.speaker.work(self.now);
            while let Some(output) = self.speaker.poll() {
                if let Output::Write(batch) = output {
                    batches.push(batch);
                    steps = 0;
                }
            }
            if progress == Progress::Idle && batches.is_empty() {
                return steps;
            }
            for batch in batches.extract_if(.., |_| progress == Progress::Idle) {
                (self.speaker).handle(Input::Written(self.kernel.write(batch)), self.now);
            }
        }
    }

    fn bytes_sent_to(&self, to: NeighborId) -> usize {
        let len = |output: &Output| match output {
            Output::Send {
                neighbor, bytes, ..
            } if *neighbor == to => bytes.len(),
            _ => 0,
        };
        self.outputs.iter().map(len).sum()
    }
}

pub fn table(len: usize) -> Vec<IpNet> {
    (0..len).map(numbered).collect()
}

#[test]
fn the_heavy_withdrawal_at_the_end_of_a_burst_overtakes_it() {
    let (mut site, table) = (Site::new(u32::MAX), table(20_000));
    site.give(Input::Rank(vec![table[19_999]], Default::default()));
    for neighbor in [PRIMARY, BACKUP] {
        site.open(neighbor);
        site.announce(neighbor, &table);
    }
    site.work();
    site.written.clear();

    // Applying these takes a thousand steps, and reading ahead through them twenty.
    for batch in table.chunks(1000) {
        site.receive(PRIMARY, |out| {
            batch
                .chunks(20)
                .for_each(|part| _ = write_withdrawals(out, part))
        });
    }
    site.work();
    // The filter that picks it out lets a few others through.
    assert!(site.written[..10].contains(&table[19_999]));
    assert_eq!(site.written.len(), 20_000);
}

#[test]
fn a_failover_begins_with_a_short_round_however_busy_the_router_is() {
    let (mut site, table) = (Site::new(u32::MAX), table(20_000));
    site.give(Input::Rank(table.clone(), Default::default()));
    for neighbor in [PRIMARY, BACKUP] {
        site.open(neighbor);
        site.announce(neighbor, &table);
    }
    let decisions_of_a_round = |site: &mut Site| {
        let before = site.speaker.view().status().decisions;
        while site.speaker.work(site.now) == Progress::Working {}
        site.speaker.view().status().decisions - before
    };
    let rounds = [(); 6].map(|()| decisions_of_a_round(&mut site));
    assert_eq!(rounds, [128, 256, 512, 1024, 2048, 2048]);
    site.give(Input::Closed(PRIMARY));
    assert_eq!(decisions_of_a_round(&mut site), 128);
}

#[test]
fn a_failover_holds_input_back_only_if_it_has_other_paths() {
    let decided_before_input_is_in = |of_four_with_backup: usize| {
        let (mut site, table) = (Site::with(Settings::default()), table(50_000));
        site.give(Input::Rank(table.clone(), Default::default()));
        site.announce(PRIMARY, &table);
        let backed = table.chunks(4).flat_map(|it| &it[..of_four_with_backup]);
        site.announce(BACKUP, &Vec::from_iter(backed.copied()));
        site.work();
        let before = site.speaker.view().status().decisions;
        site.give(Input::Closed(PRIMARY));
        (table[..40].chunks(1)).for_each(|one| site.announce(CUSTOMER, one));
        site.give(Input::News(CUSTOMER, vec![News::Marker]));
        let is_marker = |output| matches!(output, Output::Report(Report::Marker(_)));
        while !std::iter::from_fn(|| site.speaker.poll()).any(is_marker) {
            site.now += STEP;
            assert_ne!(site.speaker.work(site.now), Progress::Idle);
        }
        site.speaker.view().status().decisions - before
    };
    for (few, most) in [(0, 4), (1, 3)] {
        assert!(decided_before_input_is_in(most) >= 50_000);
        assert!(decided_before_input_is_in(few) < 4_000);
    }
}

#[test]
fn a_close_overtakes_what_the_neighbor_had_yet_to_say() {
    let mut site = Site::new(u32::MAX);
    site.open(PRIMARY);
    site.announce(PRIMARY, &table(10));
    site.give(Input::Closed(PRIMARY));
    site.work();
    assert_eq!(
        (
            site.speaker.view().status().decisions,
            site.speaker.session(PRIMARY)
        ),
        (0, None)
    );
}

#[test]
fn the_update_that_passes_a_prefix_limit_reaches_neither_the_kernel_nor_a_neighbor() {
    for (announced, limit_after_reload, is_thrown_out) in
        [(10, 10, false), (11, 10, true), (10, 9, true)]
    {
        let mut site = Site::new(10);
        [PRIMARY, CUSTOMER]
            .into_iter()
            .for_each(|neighbor| site.open(neighbor));
        site.work();
        let end_of_rib = site.bytes_sent_to(CUSTOMER);
        site.announce(PRIMARY, &table(announced));
        site.work();
        assert_eq!(site.bytes_sent_to(CUSTOMER) == end_of_rib, announced > 10);
        assert_eq!(site.written.len(), if announced > 10 { 0 } else { 10 });
        site.configure(limit_after_reload);
        site.work();
        let is_excess =
            |output: &Output| matches!(output, Output::OverLimit(PRIMARY, Excess::Prefixes));
        assert_eq!(site.outputs.iter().any(is_excess), is_thrown_out);
        assert_eq!(site.kernel.routes.is_empty(), is_thrown_out);
    }
}

#[test]
fn a_neighbor_with_a_backlog_keeps_no_other_from_its_turn() {
    let mut site = Site::new(u32::MAX);
    [PRIMARY, BACKUP]
        .into_iter()
        .for_each(|neighbor| site.open(neighbor));
    table(100)
        .chunks(1)
        .for_each(|one| site.announce(PRIMARY, one));
    site.announce(BACKUP, &[numbered(100)]);
    site.work();
    assert!(site.written[..3].contains(&numbered(100)));
}

#[test]
fn nothing_is_built_for_a_full_socket() {
    let mut site = Site::new(u32::MAX);
    [PRIMARY, CUSTOMER]
        .into_iter()
        .for_each(|neighbor| site.open(neighbor));
    site.give(Input::Writable(CUSTOMER, false));
    site.announce(PRIMARY, &table(100));
    site.work();
    assert_eq!(site.bytes_sent_to(CUSTOMER), 0);
    site.give(Input::Writable(CUSTOMER, true));
    site.work();
    assert!(site.bytes_sent_to(CUSTOMER) > 400);
}

#[test]
fn a_new_connection_gets_nothing_that_was_owed_to_the_old_one() {
    let sent_after = |backlog: usize| {
        let mut site = Site::new(u32::MAX);
        [PRIMARY, CUSTOMER]
            .into_iter()
            .for_each(|neighbor| site.open(neighbor));
        site.give(Input::Writable(CUSTOMER, false));
        site.announce(PRIMARY, &table(100));
        site.work();
        site.give(Input::News(
            CUSTOMER,
            (0..backlog).map(|_| News::Marker).collect(),
        ));
        site.give(Input::News(CUSTOMER, vec![News::Restarting(Families::ALL)]));
        site.open(CUSTOMER);
        site.work();
        site.bytes_sent_to(CUSTOMER)
    };
    assert!(sent_after(0) > 400);
    assert_eq!(sent_after(100), sent_after(0));
}

#[test]
fn after_a_restart_decisions_wait_for_end_of_rib_and_adopted_routes_for_the_time() {
    let (mut site, table, time) = (Site::new(u32::MAX), table(3), Duration::from_secs(120));
    let gateway = Gateway {
        address: host(Family::Ipv4, 1, 2),
        interface: interface(1),
        is_onlink: false,
    };
    (site.kernel.routes).extend(
        table
            .iter()
            .map(|&prefix| (prefix, Target::Gateway(gateway))),
    );
    let (leftovers, graceful) = (site.kernel.leftovers(), BTreeSet::from([PRIMARY]));
    let end = site.now + time;
    site.give(Input::Adopt(pbgp_engine::Adoption {
        leftovers,
        time,
        reconnect_time: time,
        graceful,
        expects_others: false,
    }));
    site.open(PRIMARY);
    site.announce(PRIMARY, &table[..1]);
    site.work();
    assert_eq!(site.written, []);

    site.receive(PRIMARY, |out| write_end_of_rib(out, Family::Ipv4));
    site.work();
    assert_eq!(
        (&site.written[..], site.speaker.deadline()),
        (&table[..1], Some(end))
    );

    site.now = end;
    site.work();
    assert_eq!(
        (site.kernel.routes.len(), site.speaker.is_restarting()),
        (1, false)
    );
    let is_end = |output: &Output| matches!(output, Output::RestartOver(late) if *late == [BACKUP, CUSTOMER]);
    assert!(site.outputs.iter().any(is_end));
}
