//! pbgpd's configuration, and policies with their sets.

#![no_main]

pbgp_fuzz::target!(pbgpd::fuzz::config, pbgpd::fuzz::policy);
