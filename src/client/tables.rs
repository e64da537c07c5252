//! A connection's use of tables.

use wirehub_protocols::tables::Tables;

use super::Client;

impl Tables for Client {}
