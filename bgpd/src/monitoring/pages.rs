//! Reading the table a little at a time, between slices of route work.

use std::io;

use ipnet::IpNet;
use pbgp_engine::ReceivedPath;
use pbgp_wire::bmp::Rib;

use crate::record::PAGE_LEN;
use crate::routing::RoutingHandle;

pub type Page = Vec<(IpNet, Vec<ReceivedPath>)>;

/// The table may change between pages, but no prefix is given twice.
pub struct Pages<'a> {
    routing: &'a RoutingHandle,
    pub rib: Rib,
    after: Option<IpNet>,
}

impl<'a> Pages<'a> {
    pub fn new(routing: &'a RoutingHandle, rib: Rib) -> Self {
        Self {
            routing,
            rib,
            after: None,
        }
    }

    pub async fn next(&mut self) -> io::Result<Option<Page>> {
        let (rib, after) = (self.rib, self.after);
        let page: Vec<_> = self
            .routing
            .call(move |routing| {
                routing
                    .view()
                    .received_after(rib, after)
                    .take(PAGE_LEN)
                    .collect()
            })
            .await
            .ok_or_else(stopped)?;
        self.after = page.last().map(|&(prefix, _)| prefix).or(after);
        Ok((!page.is_empty()).then_some(page))
    }
}

pub fn stopped() -> io::Error {
    io::Error::other("pbgpd is shutting down")
}
