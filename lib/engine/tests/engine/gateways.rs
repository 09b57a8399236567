//! What cannot be forwarded is not chosen.

use ipnet::IpNet;
use pbgp_engine::{InstallConfig, Step, UnderlayChange};

use crate::protected::Protected;
use crate::reroute::{neighbor, table};
use crate::rig::interface;

fn homed(prepare: impl FnOnce(&mut Protected)) -> (Protected, IpNet) {
    let (mut site, prefixes) = (Protected::new(3, InstallConfig::default()), table(1));
    prepare(&mut site);
    (0..3).for_each(|from| site.feed(from, neighbor(from), &prefixes));
    site.wait(5);
    (site, prefixes[0])
}

fn reasons(site: &Protected, prefix: IpNet) -> Vec<Step> {
    let route = site.rig.router.view().route(&prefix).unwrap();
    route.paths.iter().filter_map(|path| path.lost_at).collect()
}

fn set_answering(site: &mut Protected, link: usize, answers: bool) {
    site.rig.underlay(UnderlayChange::Neighbor {
        interface: interface(link),
        address: neighbor(link),
        answers,
    });
}

#[test]
fn a_gateway_that_another_route_hides_is_written_with_onlink() {
    let (site, prefix) = homed(|site| _ = site.rig.kernel.hidden.insert(neighbor(0), true));
    assert_eq!(site.rig.kernel.ways(&prefix), [0, 1, 2].map(neighbor));
}

#[test]
fn a_refused_gateway_yields_until_the_kernel_takes_it() {
    let (mut site, prefix) = homed(|site| _ = site.rig.kernel.hidden.insert(neighbor(0), false));
    // The other neighbors keep their backups.
    assert_eq!(site.rig.kernel.ways(&prefix), [1, 2].map(neighbor));
    assert!(reasons(&site, prefix).contains(&Step::Accepted));
    site.rig.kernel.hidden.clear();
    site.wait(10);
    assert_eq!(site.rig.kernel.ways(&prefix), [0, 1, 2].map(neighbor));
}

#[test]
fn a_silent_gateway_is_left_at_once_and_probed_until_it_answers() {
    let (mut site, prefix) = homed(|_| {});
    set_answering(&mut site, 0, false);
    site.work();
    assert_eq!(site.rig.kernel.ways(&prefix), [1, 2].map(neighbor));
    assert!(reasons(&site, prefix).contains(&Step::Answering));
    site.wait(10);
    assert_eq!(site.rig.kernel.probed, [neighbor(0); 3]);
    set_answering(&mut site, 0, true);
    site.settle();
    assert_eq!(site.rig.kernel.ways(&prefix), [0, 1, 2].map(neighbor));
}

#[test]
fn a_silent_gateway_is_better_than_none() {
    let (mut site, prefix) = homed(|_| {});
    (0..3).for_each(|link| set_answering(&mut site, link, false));
    site.wait(2);
    assert_eq!(site.rig.kernel.ways(&prefix), [neighbor(0)]);
}
