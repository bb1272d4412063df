//! Builds metric families from counters, and encodes each as it is built.

use prometheus::TextEncoder;
use prometheus::proto::{
    Bucket, Counter, Gauge, Histogram, LabelPair, Metric, MetricFamily, MetricType,
};

use crate::outstation::stats::Count;

pub type Labels<'a> = Vec<(&'static str, &'a str)>;

/// The things whose counts are summed into one series.
pub type Group<'a, T> = (Labels<'a>, Vec<&'a T>);

#[derive(Clone, Copy)]
pub enum Kind {
    Counter,
    Gauge,
}

#[derive(Default)]
pub struct Exposition(String);

fn labelled(labels: &[(&'static str, &str)]) -> Metric {
    let pair = |(name, value): &(&str, &str)| {
        let mut pair = LabelPair::default();
        pair.set_name((*name).into());
        pair.set_value((*value).into());
        pair
    };
    Metric::from_label(labels.iter().map(pair).collect())
}

impl Exposition {
    pub fn of<'a, T>(&'a mut self, groups: &'a [Group<'a, T>]) -> Summary<'a, T> {
        Summary { out: self, groups }
    }

    pub fn family<'a>(
        &mut self,
        kind: Kind,
        name: &str,
        help: &str,
        series: impl IntoIterator<Item = (Labels<'a>, f64)>,
    ) {
        let metric = |(labels, value): (Labels<'_>, f64)| {
            let (mut metric, mut counter, mut gauge) =
                (labelled(&labels), Counter::default(), Gauge::default());
            counter.set_value(value);
            gauge.set_value(value);
            metric.set_counter(counter);
            metric.set_gauge(gauge);
            metric
        };
        let kind = if let Kind::Counter = kind {
            MetricType::COUNTER
        } else {
            MetricType::GAUGE
        };
        self.encode(kind, name, help, series.into_iter().map(metric));
    }

    #[cfg(target_os = "linux")]
    pub fn collect(&mut self, collector: &impl prometheus::core::Collector) {
        let _ = TextEncoder.encode_utf8(&collector.collect(), &mut self.0);
    }

    pub fn finish(self) -> String {
        self.0
    }

    /// Encodes a few series at a time, so that a large fleet's family is never all in memory twice.
    fn encode(
        &mut self,
        kind: MetricType,
        name: &str,
        help: &str,
        metrics: impl Iterator<Item = Metric>,
    ) {
        const AT_A_TIME: usize = 256;
        let mut family = [MetricFamily::default()];
        family[0].set_name(name.into());
        family[0].set_help(help.into());
        family[0].set_field_type(kind);
        let (mut metrics, mut text, mut heading_lines) = (metrics.peekable(), String::new(), 0);
        while metrics.peek().is_some() {
            family[0].set_metric(metrics.by_ref().take(AT_A_TIME).collect());
            // The encoder refuses only a family with no name or no series.
            let _ = TextEncoder.encode_utf8(&family, &mut text);
            self.0.push_str(
                text.splitn(heading_lines + 1, '\n')
                    .last()
                    .unwrap_or_default(),
            );
            heading_lines = 2;
            text.clear();
        }
    }
}

/// Writes one series for each group.
pub struct Summary<'a, T> {
    out: &'a mut Exposition,
    groups: &'a [Group<'a, T>],
}

impl<T> Summary<'_, T> {
    pub fn sum(&mut self, kind: Kind, name: &str, help: &str, count: fn(&T) -> u64) {
        self.each(kind, name, help, |members| {
            members.iter().map(|member| count(member)).sum::<u64>() as f64
        });
    }

    pub fn seconds(&mut self, kind: Kind, name: &str, help: &str, micros: fn(&T) -> u64) {
        self.each(kind, name, help, |members| {
            members.iter().map(|member| micros(member)).sum::<u64>() as f64 / 1e6
        });
    }

    /// The highest of a gauge that is kept in thousandths.
    pub fn most(&mut self, name: &str, help: &str, thousandths: fn(&T) -> u64) {
        self.each(Kind::Gauge, name, help, |members| {
            members
                .iter()
                .map(|member| thousandths(member))
                .max()
                .unwrap_or(0) as f64
                / 1e3
        });
    }

    /// A counter with one more label. Its value `always` is there from the start, and the others once they are counted.
    pub fn split(
        &mut self,
        name: &str,
        help: &str,
        (label, values): (&'static str, &[&'static str]),
        always: &str,
        counts: fn(&T) -> &[Count],
    ) {
        let series = self.groups.iter().flat_map(|(labels, members)| {
            values
                .iter()
                .enumerate()
                .filter_map(move |(position, &value)| {
                    let total: u64 = members
                        .iter()
                        .map(|member| counts(member)[position].get())
                        .sum();
                    (total > 0 || value == always)
                        .then(|| ([&labels[..], &[(label, value)]].concat(), total as f64))
                })
        });
        self.out.family(Kind::Counter, name, help, series);
    }

    /// `read` gives the count in each bucket and one more, and the sum. Bounds and sum are in microseconds.
    pub fn histogram(
        &mut self,
        name: &str,
        help: &str,
        bounds: &[u64],
        read: fn(&T) -> (&[Count], u64),
    ) {
        let metric = |(labels, members): &Group<'_, T>| {
            let (mut metric, mut histogram, mut total) =
                (labelled(labels), Histogram::default(), 0);
            let mut add = |position: usize| {
                total += members
                    .iter()
                    .map(|member| read(member).0[position].get())
                    .sum::<u64>();
                total
            };
            let bucket = |(position, bound): (usize, &u64)| {
                let mut bucket = Bucket::default();
                bucket.set_upper_bound(*bound as f64 / 1e6);
                bucket.set_cumulative_count(add(position));
                bucket
            };
            histogram.set_bucket(bounds.iter().enumerate().map(bucket).collect());
            histogram.set_sample_count(add(bounds.len()));
            histogram.set_sample_sum(
                members.iter().map(|member| read(member).1).sum::<u64>() as f64 / 1e6,
            );
            metric.set_histogram(histogram);
            metric
        };
        self.out.encode(
            MetricType::HISTOGRAM,
            name,
            help,
            self.groups.iter().map(metric),
        );
    }

    fn each(&mut self, kind: Kind, name: &str, help: &str, value: impl Fn(&[&T]) -> f64) {
        self.out.family(
            kind,
            name,
            help,
            self.groups
                .iter()
                .map(|(labels, members)| (labels.clone(), value(members))),
        );
    }
}
