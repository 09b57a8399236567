//! A configuration. One that is valid differs in nothing from a second reading of itself.

use std::path::Path;

use pbgp_config::Config;

pub fn read(input: &[u8]) -> bool {
    let text = pbgp_files::decode_text(input);
    // No input may make us open a file. What sets keep in theirs is the business of `policy`.
    if text.contains("file") || text.contains("\\u") || text.contains("\\x") {
        return false;
    }
    let parse = || Config::parse(&text, Path::new("pbgpd.toml"));
    let Ok(config) = parse() else {
        return false;
    };
    assert!(config.changes_to(&parse().unwrap()).is_empty());
    true
}

pub fn seeds() -> Vec<Vec<u8>> {
    let neighbor = |keys| format!("[[neighbor]]\naddress='192.0.2.2'\n{keys}\n");
    let bodies = [
        "networks=['192.0.2.0/24']\nlisten=['[::]:179']\n[fib]\nenabled=true\nmultipath=2\n".into(),
        "[rpki]\ncaches=['127.0.0.1:3323']\n[metrics]\nlisten=['127.0.0.1:9179']\n".into(),
        "[mrt]\ndirectory='log'\nkeep=4\n[next-hops]\nrecursive=true\n".into(),
        neighbor("asn=2\nhold-time=9\nmrai=0.5\nlocal-role='peer'\nmax-prefixes=9\nbfd=true"),
        neighbor("asn=1\nadd-path-send='backup'\nadd-path-share=0.9\ngraceful-restart=true"),
        neighbor("group='g'\n[group.g]\nasn=2\nmd5-password='key'\nttl-security=true\nmultihop=2"),
    ];
    let whole = |body: String| format!("version=1\nasn=1\nrouter-id='192.0.2.1'\n{body}").into();
    bodies.map(whole).into()
}
