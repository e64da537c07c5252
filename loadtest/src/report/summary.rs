//! A report as labelled lines, for the terminal and the page.

use super::{
    Joins, Report, ServerUse,
    units::{bytes, figure, millis, nanos, percent, plural},
};
use crate::latency::Percentiles;

pub fn table(report: &Report) -> String {
    let mut text = format!("{}: {}\n\n", report.scenario, setting(report));
    for (label, value) in rows(report) {
        text += &format!("  {label:<15}{value}\n");
    }
    text += "\n";
    for (kind, notes) in [("warning", &report.warnings), ("FAILED", &report.failures)] {
        text.extend(notes.iter().map(|note| format!("{kind}: {note}\n")));
    }
    text + if report.passed { "PASSED\n" } else { "" }
}

pub fn setting(report: &Report) -> String {
    let protocols: Vec<_> = report.protocols.iter().map(ToString::to_string).collect();
    let subscribers = plural(report.subscribers as u64, "subscriber");
    let channels = plural(report.channels as u64, "channel");
    format!("{subscribers} of {channels}, speaking {} to {}", protocols.join(", "), report.url)
}

pub fn rows(report: &Report) -> Vec<(&'static str, String)> {
    let mut rows = vec![("Joined", joins(&report.joins))];
    if let Some((publishing, size)) = report.publishing.as_ref().zip(report.payload_bytes) {
        let (messages, size) = (plural(publishing.messages, "message"), bytes(size as f64));
        rows.push((
            "Published",
            format!("{messages} of {size} by {}, {}", publishing.protocol, publishing.pace),
        ));
        if publishing.held_back >= 0.005 {
            let (held, rate) =
                (percent(publishing.held_back), figure(publishing.messages_per_second));
            rows.push((
                "Back-pressure",
                format!("the publisher waited {held} of the time, and sent {rate} a second"),
            ));
        }
    }
    let (count, rate) = (figure(report.deliveries as f64), figure(report.deliveries_per_second));
    rows.push((
        "Delivered",
        format!("{count} in {}, or {rate} a second", nanos(report.seconds * 1e9)),
    ));
    rows.extend(
        report
            .wire_bytes_per_delivery
            .map(|each| ("On the wire", format!("{} a delivery", bytes(each)))),
    );
    let label = if report.publishing.is_some() { "Latency" } else { "Behind first" };
    rows.extend(report.latency_ms.as_ref().map(|latency| (label, percentiles(latency))));
    let faults =
        report.faults.counts().map(|(count, what)| format!("{} {what}", figure(count as f64)));
    rows.push(("Checks", faults.join(", ")));

    rows.extend(report.churn.as_ref().map(|churn| ("Passed through", joins(churn))));
    if let Some(stalled) = &report.stalled {
        let reason = stalled.reason.as_ref().map_or(String::new(), |reason| format!(": {reason}"));
        let (gone, all) = (stalled.disconnected, stalled.subscribers);
        rows.push(("Stalled", format!("{gone} of {all} were disconnected{reason}")));
    }
    if let Some(hot) = &report.hot {
        rows.extend(hot.quiet_alone_ms.as_ref().map(|alone| ("Latency alone", percentiles(alone))));
        let (rate, held) = (figure(hot.deliveries_per_second), percent(hot.held_back));
        rows.push((
            "Hot channel",
            format!("{rate} deliveries a second; its publisher waited {held} of the time"),
        ));
    }
    if let Some(durable) = &report.durable {
        let [messages, ratio, syncs] =
            [durable.messages_per_second, durable.ratio, durable.syncs_per_second].map(figure);
        rows.push((
            "Durable",
            format!("{messages} a second, {ratio} times the disk's {syncs} single syncs"),
        ));
    }
    if let Some(decoding) = &report.decoding {
        let a_core = (decoding.frames_per_core_second)
            .map_or(String::new(), |rate| format!(", or {} a second a core", figure(rate)));
        rows.push((
            "Feed frames",
            format!("{} a second{a_core}", figure(decoding.frames_per_second)),
        ));
    }
    rows.extend(report.server.iter().flat_map(server_rows));
    let mut harness = format!("subscribers {} busy", percent(report.harness.subscribers_busy));
    if report.publishing.is_some() {
        harness += &format!(", publisher {}", percent(report.harness.publisher_busy));
    }
    rows.push(("Harness", harness));
    rows
}

fn server_rows(server: &ServerUse) -> [(&'static str, String); 2] {
    let resident = |count: u64| bytes(count as f64);
    let mut cpu = format!("{} a join", nanos(server.cpu_ns_per_join));
    if let Some(each) = server.cpu_ns_per_delivery {
        cpu =
            format!("{} a delivery ({} of a core), {cpu}", nanos(each), percent(server.cores_busy));
    }
    let mut memory = format!(
        "{} a connection ({} to {})",
        bytes(server.bytes_per_connection),
        resident(server.resident_bytes_before),
        resident(server.resident_bytes_joined),
    );
    if let Some(dropping) = &server.dropping {
        cpu += &format!(", {} a drop", nanos(dropping.cpu_ns_per_drop));
        memory += &format!(
            "; {} returned {} s after the drop ({})",
            percent(dropping.memory_returned),
            figure(dropping.seconds_waited),
            resident(dropping.resident_bytes_after),
        );
    }
    [("Server CPU", cpu), ("Server memory", memory)]
}

fn joins(joins: &Joins) -> String {
    let p99 = joins.latency_ms.as_ref().map_or(0.0, |latency| latency.p99);
    format!(
        "{} at {} a second, p99 {}",
        figure(joins.count as f64),
        figure(joins.per_second),
        millis(p99)
    )
}

fn percentiles(&Percentiles { p50, p90, p99, p999, max, .. }: &Percentiles) -> String {
    let all = [("p50", p50), ("p90", p90), ("p99", p99), ("p99.9", p999), ("max", max)];
    all.map(|(name, value)| format!("{name} {}", millis(value))).join(", ")
}
