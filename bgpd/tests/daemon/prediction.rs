//! Predictive reroute in a real kernel, and as it is reported.

use ipnet::IpNet;
use pbgp_lab::wait_until;
use pbgp_wire::{AsPath, Asn, PathAttributes};
use serde_json::json;

use crate::site::{BACKUP, PRIMARY, Site, prefix, wait_for_log};

#[test]
fn a_burst_moves_the_rest_of_its_link_until_it_stops_and_a_report_only_tells() {
    let table =
        Vec::from_iter((0..4000).map(|it| prefix(&format!("20.{}.{}.0/24", it / 256, it % 256))));
    for (mode, heading) in [("true", "\n  moved"), ("\"report\"", "would have moved")] {
        let site = Site::new();
        let config = site
            .standard_config()
            .replace("export = \"accept-all\"", "export = \"reject-all\"");
        site.configure(&config.replace("[fib]", &format!("[fib]\npredictive-reroute = {mode}")));
        let daemon = site.start();
        let [primary, backup] = [PRIMARY, BACKUP].map(|index| site.connect(index));
        site.announce(BACKUP, &backup, &table);
        site.wait_for_kernel(BACKUP, &table);
        for (upstream, prefixes) in (64600..).zip(table.chunks(1000)) {
            let as_path = AsPath::sequence([Site::asn(PRIMARY), upstream].map(Asn));
            let attributes = PathAttributes {
                as_path,
                ..PathAttributes::default()
            };
            primary
                .announce(&attributes, site.gateway(PRIMARY, table[0]), prefixes)
                .unwrap();
        }
        site.wait_for_kernel(PRIMARY, &table);
        let goes = |prefix: IpNet, index| {
            site.namespace.gateway(prefix.addr()).unwrap() == Some(site.gateway(index, prefix))
        };

        primary.withdraw(&table[..400]).unwrap();
        wait_until("the detour", || goes(table[999], BACKUP) || mode != "true").unwrap();
        assert!(goes(table[1000], PRIMARY));
        wait_for_log(&daemon, "over: AS64501-AS64600 predicted down");
        wait_until("the detour to end", || {
            goes(table[999], PRIMARY) && goes(table[0], BACKUP)
        })
        .unwrap();

        let events = site.show("events");
        let prediction = events
            .as_array()
            .unwrap()
            .iter()
            .map(|it| &it["prediction"])
            .find(|it| it.is_object())
            .unwrap();
        assert_eq!(prediction["suspects"], json!(["AS64501-AS64600"]));
        assert_eq!(
            [
                &prediction["moved"]["prefixes"],
                &prediction["needless"]["prefixes"]
            ],
            [600, 600]
        );
        assert!(site.said("show events").contains(heading));
    }
}
