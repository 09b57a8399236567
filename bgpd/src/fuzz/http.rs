//! The head of an HTTP request.

use crate::monitoring::HttpRequest;

pub fn read(input: &[u8]) -> bool {
    HttpRequest::parse(input).is_served()
}

pub fn seeds() -> Vec<Vec<u8>> {
    vec![
        b"GET /metrics HTTP/1.1\r\nHost: router\r\n\r\n".into(),
        b"HEAD /metrics?name=up HTTP/1.0\n\n".into(),
    ]
}
