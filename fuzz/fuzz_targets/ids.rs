//! Event ids, channel names, cursors, filters and rates: each has one meaning, and reads back.
#![no_main]

use relay_core::{ChannelId, EventId, RateLimit, Start, TypeFilter};

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let Ok(text) = str::from_utf8(input) else { return };
    if let Ok(id) = text.parse::<EventId>() {
        assert!(id.to_string().eq_ignore_ascii_case(text.trim()), "{id} is also {text:?}");
        assert_eq!(id.to_string().parse::<EventId>().unwrap(), id);
        assert_eq!(Start::parse(text), Start::After(id));
    }
    if let Ok(name) = text.parse::<ChannelId>() {
        assert!((1..=64).contains(&name.as_str().len()));
        assert!(name.as_str().bytes().all(|b| b.is_ascii_alphanumeric() || b"_-".contains(&b)));
    }
    if let Ok(limit) = text.parse::<RateLimit>() {
        assert_eq!(limit.to_string().parse(), Ok(limit));
    }
    let (filter, event_type) = text.split_once('|').unwrap_or((text, ""));
    if TypeFilter::parse(filter).matches(event_type) {
        assert!(TypeFilter::parse(&format!("{filter},{filter}")).matches(event_type));
    }
});
