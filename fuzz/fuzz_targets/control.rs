//! What steers pbgpd: control requests, HTTP requests, RTR and validators' files.

#![no_main]

pbgp_fuzz::target!(
    pbgpd::fuzz::request,
    pbgpd::fuzz::rtr,
    pbgpd::fuzz::validator_file,
    pbgpd::fuzz::http
);
