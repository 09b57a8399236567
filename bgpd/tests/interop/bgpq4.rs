//! Sets as the real bgpq4 writes them, from a scripted registry in a namespace.

use std::io::{BufRead, BufReader, Write};
use std::net::TcpStream;
use std::process::Command;
use std::sync::Arc;

use pbgp_lab::{Namespace, tool};
use pbgp_policy::{Library, Policy};

/// Those that can hold ranges, and an empty list.
const FORMATS: [&str; 12] = [
    "",
    "-s",
    "-e",
    "-X",
    "-j",
    "-B",
    "-B -l acme",
    "-B -a 1",
    "-B -E",
    "-J -z",
    "-J -E",
    "-J -E -l in/acme",
];

/// Answers in the query language of IRRd.
fn serve(mut client: &TcpStream) {
    for query in BufReader::new(client).lines().map_while(Result::ok) {
        let found = |data: &str| format!("A{}\n{data}\nC\n", data.len() + 1);
        let answer = match query.to_ascii_lowercase().as_str() {
            "!!" => continue,
            "!q" => return,
            "!s-lc" => found("TEST"),
            "!ias-test,1" => found("AS1 AS2 AS200000"),
            "!gas1" => {
                found("10.0.0.0/23 10.0.0.0/24 10.0.1.0/24 10.2.0.0/24 10.2.1.0/24 10.4.0.0/16")
            }
            "!6as1" => found("2001:db8::/32 2001:db8:1::/48"),
            other if other.starts_with("!n") || other.starts_with("!s") => "C\n".into(),
            _ => "D\n".into(),
        };
        client.write_all(answer.as_bytes()).unwrap();
    }
}

fn bgpq4(namespace: &Namespace, arguments: &str) -> String {
    let listener = namespace.listen(([127, 0, 0, 1], 0).into()).unwrap();
    let mut command = Command::new(tool("bgpq4").unwrap());
    command
        .arg("-h")
        .arg(listener.local_addr().unwrap().to_string());
    command.args(arguments.split_whitespace());
    std::thread::spawn(move || serve(&listener.accept().unwrap().0));
    namespace.run(command).unwrap()
}

fn compile(set: &str, condition: &str, file: &str) -> Arc<Policy> {
    let text =
        format!("{set}.s.file = 'f'\npolicy.p = [{{ if.{condition} = 's', action = 'accept' }}]");
    let library = Library::new(&toml::from_str(&text).unwrap(), &|_| Ok(file.to_owned()));
    library
        .unwrap_or_else(|error| panic!("{error}\n{file}"))
        .policy("p")
        .unwrap()
}

#[test]
fn every_format_gives_the_same_set() {
    let namespace = Namespace::new().unwrap();
    let exact = "10.0.0.0/23{23,24}\n10.2.0.0/23{24,24}\n10.4.0.0/16";
    let cases = [
        ("AS1", exact),
        ("-A AS1", exact),
        ("-A -R 24 AS1", &format!("{exact} le 24")),
        ("-6 AS1", "2001:db8::/32\n2001:db8:1::/48"),
        ("-6 -A -R 48 AS1", "2001:db8::/32 le 48"),
    ];
    for (query, expected) in cases {
        let expected = compile("prefix-set", "prefix", expected);
        let plain = ["-J", "-F %n/%l\\n"]
            .into_iter()
            .filter(|_| !query.contains("-A"));
        for format in FORMATS.into_iter().chain(["-b"]).chain(plain) {
            let file = bgpq4(&namespace, &format!("{format} {query}"));
            assert_eq!(
                compile("prefix-set", "prefix", &file),
                expected,
                "{format} {query}:\n{file}"
            );
        }
    }
    let formats = FORMATS.into_iter().chain(["-J"]);
    for format in formats.flat_map(|format| [format.to_owned(), format!("{format} -6")]) {
        let file = bgpq4(&namespace, &format!("{format} AS2"));
        assert_eq!(
            compile("prefix-set", "prefix", &file),
            compile("prefix-set", "prefix", "#"),
            "{file}"
        );
    }
    for format in ["-j", "-b", "-B"] {
        let file = bgpq4(&namespace, &format!("-t {format} AS-TEST"));
        assert_eq!(
            compile("as-set", "origin-as", &file),
            compile("as-set", "origin-as", "1 2 200000")
        );
    }
}
