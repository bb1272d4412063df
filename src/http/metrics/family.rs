//! Builds metric families from counters, and encodes each as it is built.

use prometheus::TextEncoder;
use prometheus::proto::{
    Bucket, Counter, Gauge, Histogram, LabelPair, Metric, MetricFamily, MetricType,
};

use crate::outstation::stats::Count;

pub const MICROS_PER_SECOND: f64 = 1e6;

pub type Labels<'a> = Vec<(&'static str, &'a str)>;

/// The things whose counts are summed into one series.
pub type Group<'a, T> = (Labels<'a>, Vec<&'a T>);

#[derive(Clone, Copy)]
pub enum SeriesKind {
    Counter,
    Gauge,
}

/// The text of one scrape, so far.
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

fn scalar(kind: SeriesKind, labels: &[(&'static str, &str)], value: f64) -> Metric {
    let mut metric = labelled(labels);
    match kind {
        SeriesKind::Counter => {
            let mut counter = Counter::default();
            counter.set_value(value);
            metric.set_counter(counter);
        }
        SeriesKind::Gauge => {
            let mut gauge = Gauge::default();
            gauge.set_value(value);
            metric.set_gauge(gauge);
        }
    }
    metric
}

fn total<T>(members: &[&T], count: impl Fn(&T) -> u64) -> u64 {
    members.iter().map(|member| count(member)).sum()
}

impl Exposition {
    pub fn of<'a, T>(&'a mut self, groups: &'a [Group<'a, T>]) -> Summary<'a, T> {
        Summary { out: self, groups }
    }

    pub fn family<'a>(
        &mut self,
        kind: SeriesKind,
        name: &str,
        help: &str,
        series: impl IntoIterator<Item = (Labels<'a>, f64)>,
    ) {
        let metric_type = match kind {
            SeriesKind::Counter => MetricType::COUNTER,
            SeriesKind::Gauge => MetricType::GAUGE,
        };
        let metrics = series
            .into_iter()
            .map(|(labels, value)| scalar(kind, &labels, value));
        self.encode(metric_type, name, help, metrics);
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
        /// `# HELP` and `# TYPE`, which the encoder writes each time and a family has once.
        const HEADING_LINES: usize = 2;
        let mut family = [MetricFamily::default()];
        family[0].set_name(name.into());
        family[0].set_help(help.into());
        family[0].set_field_type(kind);
        let mut metrics = metrics.peekable();
        let mut text = String::new();
        let mut lines_to_skip = 0;
        while metrics.peek().is_some() {
            family[0].set_metric(metrics.by_ref().take(AT_A_TIME).collect());
            // The encoder refuses only a family with no name or no series.
            let _ = TextEncoder.encode_utf8(&family, &mut text);
            let kept = text.splitn(lines_to_skip + 1, '\n').last();
            self.0.push_str(kept.unwrap_or_default());
            lines_to_skip = HEADING_LINES;
            text.clear();
        }
    }
}

/// Writes one series for each group.
pub struct Summary<'a, T> {
    out: &'a mut Exposition,
    groups: &'a [Group<'a, T>],
}

impl<'a, T> Summary<'a, T> {
    pub fn sum(&mut self, kind: SeriesKind, name: &str, help: &str, count: fn(&T) -> u64) {
        self.each(kind, name, help, |members| total(members, count) as f64);
    }

    pub fn seconds(&mut self, kind: SeriesKind, name: &str, help: &str, micros: fn(&T) -> u64) {
        self.each(kind, name, help, |members| {
            total(members, micros) as f64 / MICROS_PER_SECOND
        });
    }

    /// The highest of a gauge that is kept in thousandths.
    pub fn most(&mut self, name: &str, help: &str, thousandths: fn(&T) -> u64) {
        self.each(SeriesKind::Gauge, name, help, |members| {
            let most = members.iter().map(|member| thousandths(member)).max();
            most.unwrap_or(0) as f64 / 1e3
        });
    }

    /// A counter with one more label. Its value `always` is there from the start, and the others
    /// once they are counted.
    pub fn split(
        &mut self,
        name: &str,
        help: &str,
        (label, values): (&'static str, &[&'static str]),
        always: &str,
        counts: fn(&T) -> &[Count],
    ) {
        let one_series = move |(labels, members): &Group<'a, T>, position: usize| {
            let value = values[position];
            let count = total(members, |member| counts(member)[position].get());
            if count == 0 && value != always {
                return None;
            }
            let labels = [&labels[..], &[(label, value)]].concat();
            Some((labels, count as f64))
        };
        let series = self.groups.iter().flat_map(|group| {
            (0..values.len()).filter_map(move |position| one_series(group, position))
        });
        self.out.family(SeriesKind::Counter, name, help, series);
    }

    /// `read` gives the count in each bucket and one more, and the sum. Bounds and sum are in
    /// microseconds.
    pub fn histogram(
        &mut self,
        name: &str,
        help: &str,
        bounds: &[u64],
        read: fn(&T) -> (&[Count], u64),
    ) {
        let metric = |(labels, members): &Group<'_, T>| {
            let in_bucket =
                |position: usize| total(members, |member| read(member).0[position].get());
            let mut buckets = Vec::with_capacity(bounds.len());
            let mut so_far = 0;
            for (position, bound) in bounds.iter().enumerate() {
                so_far += in_bucket(position);
                let mut bucket = Bucket::default();
                bucket.set_upper_bound(*bound as f64 / MICROS_PER_SECOND);
                bucket.set_cumulative_count(so_far);
                buckets.push(bucket);
            }
            let micros = total(members, |member| read(member).1);
            let mut histogram = Histogram::default();
            histogram.set_bucket(buckets);
            histogram.set_sample_count(so_far + in_bucket(bounds.len()));
            histogram.set_sample_sum(micros as f64 / MICROS_PER_SECOND);
            let mut metric = labelled(labels);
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

    fn each(&mut self, kind: SeriesKind, name: &str, help: &str, value: impl Fn(&[&T]) -> f64) {
        let series = self
            .groups
            .iter()
            .map(|(labels, members)| (labels.clone(), value(members)));
        self.out.family(kind, name, help, series);
    }
}
