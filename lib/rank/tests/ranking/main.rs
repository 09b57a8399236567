//! The library as its users call it.

mod model;
mod mrt;
mod rank_file;
mod synthetic;
mod table;

use ipnet::IpNet;

fn net(text: &str) -> IpNet {
    text.parse().unwrap()
}
