//! `import`, and what a network file may leave unsaid.

use std::net::{IpAddr, Ipv4Addr};
use std::time::UNIX_EPOCH;

use pbgp_wire::mrt::{DumpedRoute, Peer, TableDump};
use pbgp_wire::{AsPath, Asn, AsnWidth, PathAttributes};

use crate::{Desk, assert_near, each, find, items, link, number, sources};

/// A triangle in each format: A and B are joined twice, and A to C costs 5.
const TRIANGLES: [(&str, &str); 6] = [
    (
        "zoo.gml",
        r#"# a comment
        graph [ multigraph 1
          node [ id 0 label "A" Longitude -74.5 Latitude 40.5 ] node [ id 1 label "B" Longitude -87 Latitude 41 ] node [ id 2 label "C" ]
          edge [ source 0 target 1 weight 1 LinkSpeedRaw 1000000000.0 ] edge [ source 1 target 0 weight 1 LinkSpeedRaw 1e9 ]
          edge [ source 1 target 2 weight 1 LinkSpeedRaw 1e9 ] edge [ source 0 target 2 weight 5 LinkSpeedRaw 1e9 ] ]"#,
    ),
    (
        "zoo.graphml",
        r#"<?xml version="1.0"?><graphml xmlns="http://graphml.graphdrawing.org/xmlns">
        <key id="d0" for="node" attr.name="label"/><key id="d1" for="node" attr.name="Longitude"/><key id="d2" for="node" attr.name="Latitude"/>
        <key id="d3" for="edge" attr.name="weight"><default>1</default></key><key id="d4" for="edge" attr.name="capacity"><default>1000</default></key>
        <graph edgedefault="undirected">
        <node id="0"><data key="d0">A</data><data key="d1">-74.5</data><data key="d2">40.5</data></node><node id="B"/><node id="C"/>
        <edge source="0" target="B"/><edge source="0" target="B"/><edge source="B" target="C"/>
        <edge source="0" target="C"><data key="d3">5</data></edge></graph></graphml>"#,
    ),
    (
        "native.txt",
        "?SNDlib native format; type: network; version: 1.0\nNODES (\n A ( -74.5 40.5 )\n B ( -87 41 )\n C\n)\nLINKS (\n\
        L1 ( A B ) 1000.00 0.00 1.00 0.00 ( 40000.00 1.00 )\n L2 ( A B ) 0.00 0.00 1.00 0.00 ( 1000.00 1.00 )\n\
        L3 ( B C ) 1000 0 1 0 ( )\n L4 ( A C ) 1000 0 5 0 ( )\n)\nDEMANDS (\n D1 ( A C ) 1 80.00 UNLIMITED\n)\n\
        ADMISSIBLE_PATHS (\n D1 (\n P_0 ( L4 )\n )\n)\n",
    ),
    (
        "sndlib.xml",
        r#"<network xmlns="http://sndlib.zib.de/network"><networkStructure><nodes>
        <node id="A"><coordinates><x>-74.5</x><y>40.5</y></coordinates></node><node id="B"/><node id="C"/></nodes><links>
        <link id="1"><source>A</source><target>B</target><preInstalledModule><capacity>1000.0</capacity></preInstalledModule></link>
        <link id="2"><source>A</source><target>B</target></link><link id="3"><source>B</source><target>C</target></link>
        <link id="4"><source>A</source><target>C</target><routingCost>5.0</routingCost></link></links></networkStructure>
        <demands><demand id="d"><source>A</source><target>C</target><demandValue> 80.0 </demandValue></demand></demands></network>"#,
    ),
    (
        "repetita.graph",
        "NODES 3\nlabel x y\nA -74.5 40.5\nB -87 41\nC 0.0 0.0\n\nEDGES 8\nlabel src dest weight bw delay\n\
        e 0 1 1 1000000 1\ne 0 1 1 1000000 1\ne 1 0 1 1000000 1\ne 1 0 1 1000000 1\ne 1 2 1 1000000 1\ne 2 1 1 1000000 1\n\
        e 0 2 5 1000000 1\ne 2 0 1 1000000 1\n",
    ),
    (
        "hub.json",
        r#"{"directed": false, "graph": {"demands": {"0": {"2": 80.0}}},
        "nodes": [{"id": 0, "name": "A", "pos": [-74.5, 40.5]}, {"id": 1, "name": "B"}, {"id": 2, "name": "C"}],
        "edges": [{"source": 0, "target": 1, "capacity": 1000}, {"source": 0, "target": 1}, {"source": 1, "target": 2}, {"source": 0, "target": 2, "weight": 5}]}"#,
    ),
];

fn desk() -> Desk {
    let desk = Desk::new();
    TRIANGLES
        .iter()
        .for_each(|(name, text)| desk.write(name, text));
    desk.write("matrix.csv", "Mbit/s,To,From,note\n80,C,A,x\n");
    desk
}

fn loads(document: &serde_json::Value, from: &str, to: &str, key: &str) -> Vec<f64> {
    let links = items(&document["links"])
        .iter()
        .filter(|link| link["from"] == from && link["to"] == to);
    links.map(|link| number(&link[key])).collect()
}

#[test]
fn every_format_gives_the_same_loads_and_parallel_links_share_them() {
    let desk = desk();
    for (name, text) in TRIANGLES {
        let matrix = if text.contains("80.0") {
            ""
        } else {
            "--matrix matrix.csv"
        };
        desk.write("saved", format!("\u{feff}{}", text.replace('\n', "\r\n")));
        for file in [name, "saved"] {
            desk.expect(0, &format!("import {file} --out net --force {matrix}"));
            assert!(
                desk.read("net/network.toml")
                    .contains(r#"{ name = "A", position = [-74.5, 40.5] }"#),
                "{name}"
            );
            let solved = desk.json("solve net/network.toml");
            assert_eq!(loads(&solved, "A", "B", "mbps"), [40.0, 40.0], "{name}");
            assert_eq!(
                [
                    link(&solved, "B", "C", "mbps"),
                    link(&solved, "A", "C", "mbps")
                ],
                [80.0, 0.0],
                "{name}"
            );
            assert_eq!(link(&solved, "A", "B", "capacity_mbps"), 1000.0, "{name}");
        }
    }
    let changed = desk.json("change net/network.toml --fail B:A#2 --html page.html");
    assert_eq!(loads(&changed, "A", "B", "after_mbps"), [80.0, 0.0]);
    assert!(desk.read("page.html").contains("A &gt; B#2"));
    let swept = desk.json("sweep net/network.toml --html page.html");
    assert!(
        each(&swept["failures"], "name").contains(&"A:B#2")
            && desk.read("page.html").contains("Classes of change")
    );
    desk.refuses("change net/network.toml --fail A:B#3", "#1 to #2");
}

#[test]
fn a_link_may_cost_more_one_way() {
    let desk = desk();
    desk.write(
        "demands",
        "DEMANDS 2\nlabel src dest bw\nd 0 2 80000\nd 2 0 16000\n",
    );
    desk.write(
        "square.tsv",
        "\tA\tB\tC\nA\t0\t0\t80\nB\t0\t0\t0\nC\t16\t0\t0\n",
    );
    for matrix in ["demands", "square.tsv"] {
        desk.expect(
            0,
            &format!("import repetita.graph --matrix {matrix} --out net --force"),
        );
        let solved = desk.json("solve net/network.toml");
        assert_eq!(
            [
                link(&solved, "A", "C", "mbps"),
                link(&solved, "C", "A", "mbps")
            ],
            [0.0, 16.0]
        );
    }
    let changed = desk.json("change net/network.toml --cost-one-way C:A=9");
    assert_eq!(
        [
            link(&changed, "A", "C", "after_mbps"),
            link(&changed, "C", "B", "after_mbps")
        ],
        [0.0, 16.0]
    );
}

#[test]
fn a_dump_gives_a_peering_for_each_exit_and_as() {
    let desk = desk();
    let line = |prefix, path, next_hop, preference| {
        format!(
            "TABLE_DUMP2|1|B|192.0.2.1|64500|{prefix}|{path}|IGP|{next_hop}|{preference}|0|no-export 64500:1|NAG||\n"
        )
    };
    let lines = [
        line("20.0.0.0/8", "64501 64510", "192.0.2.3", 100),
        line("21.0.0.0/8", "64502 {64510,64511}", "192.0.2.3", 100),
        line("203.0.113.0/24", "", "192.0.2.2", 100),
        line("20.0.0.0/8", "64503 64520 64510", "198.51.100.1", 200),
    ];
    desk.write("dump.txt", lines.concat());
    let (_, warnings) = desk.expect(
        0,
        "import hub.json --dump dump.txt --next-hop 192.0.2.3=C --reflectors B --out net",
    );
    assert!(
        warnings.contains("--next-hop 192.0.2.1=A,192.0.2.2=B"),
        "{warnings}"
    );
    assert_eq!(
        desk.read("net/routes/AS64502-C.txt"),
        "# pbgp-routes 1\n21.0.0.0/8 64502 {64510,64511} med=0 community=65535:65281 community=64500:1\n"
    );
    let solved = desk.json("solve net/network.toml");
    assert_eq!(sources(&solved, "20.0.0.0/8"), ["AS64503-A", "A", "B"]);
    assert_eq!(sources(&solved, "203.0.113.0/24"), ["B", "local", "B"]);
    assert_near(number(&solved["traffic"]["delivered_mbps"]), 80.0);
}

/// A table dump as pbgpd writes it. Each route is a prefix, the place of its peer, an AS path and a
/// next hop in 192.0.2.0/24.
fn mrt_dump(peers: &[(u8, u32)], routes: &[(&str, u16, &[u32], u8)]) -> Vec<u8> {
    let host = |host| Ipv4Addr::new(192, 0, 2, host);
    let peers = peers.iter().map(|&(number, asn)| {
        let peer = Peer {
            address: host(number).into(),
            asn: Asn(asn),
        };
        (peer, host(number))
    });
    let mut bytes = Vec::new();
    let mut dump = TableDump::begin(&mut bytes, UNIX_EPOCH, host(9), &Vec::from_iter(peers));
    for paths in routes.chunk_by(|a, b| a.0 == b.0) {
        let route = |(&(_, peer, path, next_hop), id): (&(_, _, &[u32], _), _)| {
            let attributes = PathAttributes {
                as_path: AsPath::sequence(path.iter().copied().map(Asn)),
                local_pref: Some(100),
                ..PathAttributes::default()
            };
            DumpedRoute {
                peer,
                path_id: (paths.len() > 1).then_some(id),
                attributes: attributes.encode(AsnWidth::Four),
                next_hop: Some(IpAddr::from(host(next_hop)).into()),
                received: UNIX_EPOCH,
            }
        };
        let dumped = Vec::from_iter(paths.iter().zip(1..).map(route));
        dump.write_prefix(&mut bytes, &paths[0].0.parse().unwrap(), &dumped);
    }
    bytes
}

#[test]
fn an_mrt_dump_gives_peerings_and_its_extra_paths_give_backups() {
    let desk = desk();
    let peers = [(2, 64500), (7, 64507), (0, 0)];
    let routes: [(_, _, &[u32], _); 5] = [
        ("20.0.0.0/8", 0, &[64501, 64510], 3),
        ("20.0.0.0/8", 0, &[64502, 64520, 64510], 1),
        ("203.0.113.0/24", 0, &[], 2),
        ("21.0.0.0/8", 1, &[64507], 7),
        ("22.0.0.0/8", 2, &[], 0),
    ];
    let dump = mrt_dump(&peers, &routes);
    desk.write("rib.mrt", &dump);
    let (_, warnings) = desk.expect(
        0,
        "import hub.json --dump rib.mrt --next-hop 192.0.2.1=A,192.0.2.2=B,192.0.2.3=C --out net",
    );
    assert!(
        warnings.contains("2 routes did not come by iBGP in AS 64500"),
        "{warnings}"
    );
    let solved = desk.json("solve net/network.toml");
    assert_eq!(sources(&solved, "20.0.0.0/8"), ["C", "C", "AS64501-C"]);
    assert_eq!(sources(&solved, "203.0.113.0/24"), ["B", "local", "B"]);
    let failed = desk.json("solve net/network.toml --fail AS64501-C");
    assert_eq!(sources(&failed, "20.0.0.0/8"), ["AS64502-A", "A", "A"]);

    desk.write("external.mrt", mrt_dump(&peers, &routes[3..]));
    desk.refuses(
        "import hub.json --dump external.mrt --out other",
        "no route in it came by iBGP",
    );
    desk.write("cut.mrt", &dump[..dump.len() - 3]);
    desk.refuses("import hub.json --dump cut.mrt --out other", "cut.mrt");
}

#[test]
fn abilenes_dump_is_solved_and_swept() {
    let Some(dump) = pbgp_lab::test_data("tables/abilene-rib-20050801.txt.gz") else {
        return;
    };
    let desk = desk();
    desk.expect(
        0,
        &format!("import zoo.gml --dump {} --out net", dump.display()),
    );
    let swept = desk.json("sweep net/network.toml");
    assert_eq!(swept["input"]["prefixes"], 9373);
    assert!(number(&find(&swept["failures"], "name", "A")["cut_off_mbps"]) > 100.0);
}

#[test]
fn a_map_of_315_routers_and_972_links_is_solved() {
    let desk = Desk::new();
    let nodes = String::from_iter((0..315).map(|node| format!("node [ id {node} ]\n")));
    let edges = (0..972).map(|edge| {
        format!(
            "edge [ source {} target {} ]\n",
            edge % 315,
            (edge + [1, 7, 40, 111][edge / 315]) % 315
        )
    });
    desk.write(
        "large.gml",
        format!("graph [\n{nodes}{}]", String::from_iter(edges)),
    );
    desk.write("matrix.txt", "0 200 8\n314 3 16\n");
    desk.expect(0, "import large.gml --matrix matrix.txt --out net");
    let solved = desk.json("solve net/network.toml");
    assert_eq!(solved["input"]["links"], 972);
    assert_near(number(&solved["traffic"]["delivered_mbps"]), 24.0);
}

#[test]
fn what_cannot_be_imported_is_named_and_nothing_is_replaced() {
    let desk = desk();
    for (text, cause) in [
        ("hello".into(), "none of GraphML"),
        (
            "graph [ node [ id 0 ] edge [ source 0 target 1 ] ]".into(),
            "no node \"1\"",
        ),
        ("graph [ node [ id 0 ] node [ id 0 ] ]".into(), "two nodes"),
        (
            "graph [ node [ id 0 ] node [ id 1 ] edge [ source 0 target 1 weight \"x\" ] ]".into(),
            "its weight is \"x\"",
        ),
        ("graph [ node [ id 0 ]".into(), "ends inside"),
        ("graph [ ".repeat(100_000), "nest too deeply"),
        ("<a>".repeat(100_000), "nest too deeply"),
        ("NODES 2\nlabel x y\nA 0 0\n".into(), "lacks 1"),
        (
            format!(
                "graph [ {} ]",
                String::from_iter((0..1001).map(|id| format!("node [ id {id} ] ")))
            ),
            "1 to 1000 routers",
        ),
    ] {
        desk.write("bad", text);
        desk.refuses("import bad --out net", cause);
    }
    desk.write("bad", "A,Z,1\n");
    desk.refuses("import zoo.gml --matrix bad --out net", "no node \"Z\"");
    desk.refuses("import zoo.gml --dump bad --out net", "bad:1: expected MRT");
    assert!(!desk.path("net").exists());
    desk.expect(0, "import zoo.gml --out net");
    desk.refuses("import hub.json --out net", "--force");
}
