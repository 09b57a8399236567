//! The policy `p` and its sets, run on a route. What follows a NUL is the content of any set file.

use pbgp_policy::{Library, RouteFacts, Rpki, Verdict};
use pbgp_wire::Asn;

pub fn read(input: &[u8]) -> bool {
    let text = String::from_utf8_lossy(input);
    let (definitions, file) = text.split_once('\0').unwrap_or((&text, ""));
    let policy = toml::from_str(definitions)
        .ok()
        .and_then(|written| Library::new(&written, &|_| Ok(file.to_owned())).ok())
        .and_then(|library| library.policy("p"));
    let Some(policy) = policy else {
        return false;
    };
    let (mut attributes, rpki) = (super::bgp::attributes(), Rpki::default());
    let route = RouteFacts {
        next_hop: Some([192, 0, 2, 4].into()),
        neighbor_role: None,
        external_asn: Some(Asn(1)),
        ..RouteFacts::new(&attributes, Asn(64500))
    };
    let (screened, prefix) = (policy.screen(&route, &rpki), "10.1.0.0/16".parse().unwrap());
    if let Verdict::Accept(rules) = policy.judge(screened, &prefix, route.origin(), &rpki) {
        policy.apply(rules, &mut attributes, Asn(64500));
    }
    true
}

pub fn seeds() -> Vec<Vec<u8>> {
    let prefixes = "prefix-set.s.file='f'\n[[policy.p]]\nif.prefix='s'\naction='accept'\n\0";
    let asns = "as-set.s.file='f'\n[[policy.p]]\nif.origin-as='s'\naction='accept'\n\0";
    let rule = |keys| format!("[[policy.p]]\n{keys}\naction='accept'\n");
    let seeds = [
        rule("if.as-path='^64501+ (1|[2-9]|.)* .{0,3}$'\nprepend=2\nset-med='none'"),
        rule("if.prefix=['10.0.0.0/8 ge 9 le 24','::/0^16-24','bogons']\nset-next-hop='self'"),
        rule("unless.community='1:2:*'\nremove-community='0:*'\nadd-community=['1:2','no-export']"),
        rule("if.as-path-contains='64500-64511'\nif.next-hop='192.0.2.0/24'\nif.rpki='not-found'"),
        format!("{prefixes}10.0.0.0/8 upto /24 # ours\nip prefix-list s permit 11.0.0.0/8 le 9\n"),
        format!(
            "{prefixes}{}",
            r#"{"s":[{"prefix":"10.0.0.0/8","exact":false,"less-equal":24}]}"#
        ),
        format!("{asns}AS64500, 64510-64520\n"),
    ];
    seeds.map(String::into_bytes).into()
}
